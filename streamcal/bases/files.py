"""The basis file: a NumPy .npz of plain arrays, laid out in docs/simulation.md."""

import hashlib
import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError

import numpy as np

from streamcal.arrays import Array, Floats
from streamcal.bases.projection import derivatives, inner_products
from streamcal.errors import StreamcalError
from streamcal.model.basis import Basis, Components
from streamcal.model.spec import MAX_WINDOW_PIXELS
from streamcal.outputs import save

FORMAT_VERSION = 1
MAX_BYTES = 2**30  # unpacked; a trained Gaia basis has 10 MB
_MAX_CORE = MAX_WINDOW_PIXELS // 2 + 16
_CURE = "Copy it again, or make a new one with `streamcal basis optics` or `streamcal basis train`."
# What zipfile, NumPy's header parser and json raise on damaged bytes.
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, TokenError, SyntaxError, EOFError, KeyError, OSError, RuntimeError,
    TypeError, ValueError,
)  # fmt: skip


def read_basis(path: str | os.PathLike[str], is_shipped: bool = False) -> Basis:
    """Read and check a basis file. The tests have checked the components of those that we ship."""
    try:
        file = Path(path).open("rb")  # noqa: SIM115
    except OSError as error:
        raise StreamcalError(f"{path}: cannot read the basis: {error.strerror}. Check the path.") from None
    try:
        with file, zipfile.ZipFile(file) as archive:
            return _read(archive, is_shipped)
    except StreamcalError as error:
        raise StreamcalError(f"{path}: {error}") from None
    except _DAMAGE as error:
        raise StreamcalError(f"{path}: not a basis file, or a damaged one ({error}). {_CURE}") from None


def basis_bytes(basis: Basis) -> bytes:
    """The content of a basis file. Equal bases give equal bytes."""
    names = sorted(basis.entries)
    # Names are the user's text, so they go into JSON and not into the names of the archive's members.
    arrays: dict[str, Array] = {
        "format": np.array(FORMAT_VERSION, "<i8"),
        "names": np.frombuffer(json.dumps(names).encode(), np.uint8),
    }
    for index, name in enumerate(names):
        alpha = np.ascontiguousarray(basis.entries[name].alpha, "<f8")
        short = alpha.astype("<f4")
        lossless = np.isfinite(short).all() and np.array_equal(_widen(short), alpha)
        arrays[f"alpha_{index}"] = short if lossless else alpha
        arrays[f"scales_{index}"] = np.ascontiguousarray(basis.entries[name].scales, "<f8")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for key, array in arrays.items():
            member = zipfile.ZipInfo(f"{key}.npy")  # dated 1980, where numpy.savez may write the time
            member.create_system = 3
            with archive.open(member, "w") as stream:
                np.lib.format.write_array(stream, array, version=(1, 0), allow_pickle=False)
    return buffer.getvalue()


def write_basis(basis: Basis, path: str | os.PathLike[str]) -> None:
    """Write a basis file, so that the path holds either its old content or all of the new."""
    save(path, basis_bytes(basis))


def fingerprint(basis: Basis) -> str:
    """Sixteen hexadecimal digits that depend on every name and number, and on nothing else."""
    digest = hashlib.sha256()
    for name, entry in sorted(basis.entries.items()):
        digest.update(json.dumps([name, entry.alpha.shape]).encode())
        digest.update(np.ascontiguousarray(entry.alpha, "<f8").data)
        digest.update(np.ascontiguousarray(entry.scales, "<f8").data)
    return digest.hexdigest()[:16]


def compact(components: Components) -> Components:
    """Round to float32, keeping the totals. A file holds such an entry in half the space."""
    return Components(_widen(components.alpha.astype(np.float32)), components.scales)


def _widen(short: Array) -> Floats:
    """To float64, with the first tail restoring each total. Exact sums give every machine the same bits."""
    alpha = short.astype(np.float64, order="C")
    exponents = (short.view(np.uint32) >> 23 & 255).reshape(len(alpha), -1)
    for index, row in enumerate(alpha.reshape(len(alpha), -1)):
        # Singles that share an exponent add up exactly in double precision.
        sums = np.bincount(exponents[index, 1:], row[1:])
        row[0] = (index == 0) - math.fsum(sums[sums != 0].tolist())
    return alpha


def _read(archive: zipfile.ZipFile, is_shipped: bool) -> Basis:
    if (size := sum(member.file_size for member in archive.infolist())) > MAX_BYTES:
        raise StreamcalError(f"it unpacks to {size:,} bytes, and the limit is {MAX_BYTES:,}. {_CURE}")
    version = _array(archive, "format", "<i8").item()
    if version > FORMAT_VERSION:
        raise StreamcalError(f"basis format {version} is newer than this streamcal reads. Upgrade streamcal.")
    names = json.loads(_array(archive, "names", "|u1").tobytes())
    if version < 1 or not isinstance(names, list) or not names or len(set(names)) != len(names):
        raise ValueError("no valid format and list of entries")
    entries = {}
    for index, name in enumerate(names):
        alpha = _array(archive, f"alpha_{index}", "<f4", "<f8")
        scales = _array(archive, f"scales_{index}", "<f8")
        if not is_shipped and (fault := _fault(str(name), alpha, scales)):
            raise StreamcalError(f"in entry {name!r}, {fault}. {_CURE}")
        entries[name] = Components(_widen(alpha) if alpha.itemsize == 4 else alpha, scales)
    return Basis(entries)


def _array(archive: zipfile.ZipFile, key: str, *dtypes: str) -> Array:
    """One member. Unlike numpy.load, it allocates nothing on the word of a header."""
    member = archive.getinfo(f"{key}.npy")
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"`{key}` is compressed in an unknown way")
    with archive.open(member) as stream:
        np.lib.format.read_magic(stream)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        size = math.prod(shape) * dtype.itemsize
        if dtype.str not in dtypes or size != member.file_size - stream.tell():
            raise ValueError(f"`{key}` has the wrong type or length")
        return np.frombuffer(stream.read(size), dtype).reshape(shape, order="F" if fortran else "C").copy()


def _fault(name: str, stored: Array, scales: Floats) -> str | None:
    """The first of the invariants of `Components` that an entry breaks."""
    n_shifts = {"lsf": 1, "psf": 2}.get(name.partition("/")[0])
    if n_shifts is None:
        return "the name is not `lsf`, `psf`, `lsf/GROUP` or `psf/GROUP`"
    sizes = range(7, 4 * _MAX_CORE + 4, 4)
    shape = stored.shape
    if len(shape) != 3 or shape[1] not in sizes or shape[2] not in (sizes if n_shifts == 2 else [1]):
        return f"`alpha` has the impossible shape {shape}"
    if shape[0] <= n_shifts or scales.shape != (shape[0] - 1,):
        return f"`alpha` of shape {shape} needs a mean, the shifts, and one scale a component"
    if not all((np.abs(numbers) < 1e30).all() for numbers in (stored, scales)):
        return "some numbers are not finite"
    if not (scales > 1e-30).all():
        return "some scales are not positive"
    alpha = stored.astype(np.float64)
    excess = alpha.sum(axis=(1, 2)) - (np.arange(len(alpha)) == 0)
    if (np.abs(excess) > (1e-6 if stored.itemsize == 4 else 1e-10) * np.abs(alpha).sum(axis=(1, 2))).any():
        return "the mean does not add up to 1, or a component not to 0"
    shifts, shapes = alpha[1 : 1 + n_shifts], alpha[1 + n_shifts :]
    if (_lengths(shifts - derivatives(alpha[0])) > 0.01 * _lengths(shifts)).any():
        return "the shift components are not the derivatives of the mean"
    if (np.abs(inner_products(shapes, shifts)) > 1e-3 * np.outer(_lengths(shapes), _lengths(shifts))).any():
        return "the shape components are not orthogonal to the shifts"
    return None


def _lengths(profiles: Floats) -> Floats:
    return np.sqrt(np.diagonal(inner_products(profiles, profiles)))
