import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

from streamcal.bases import basis_bytes, files, fingerprint, read_basis, write_basis
from streamcal.errors import StreamcalError
from streamcal.model.basis import Basis, Components

VERSION_1 = Path(__file__).with_name("version1.npz")


@pytest.fixture
def arrays():
    with np.load(VERSION_1, allow_pickle=False) as archive:
        return dict(archive)


def test_a_version_1_file_still_reads_with_the_same_fingerprint():
    basis = read_basis(VERSION_1)
    assert fingerprint(basis) == "e0ebe5bc529c4d9f"
    np.testing.assert_allclose(basis.entries["lsf"].alpha[0, :, 0], [0.02, 0.08, 0.2, 0.4, 0.2, 0.08, 0.02])
    assert basis_bytes(basis) == VERSION_1.read_bytes()


def test_float32_entries_get_their_totals_back(arrays):
    assert arrays["alpha_1"].dtype == np.float32
    totals = read_basis(VERSION_1).entries["psf/FOV1-é"].alpha.sum(axis=(1, 2))
    np.testing.assert_allclose(totals, [1, 0, 0, 0], atol=1e-14)


def test_any_group_name_survives_and_order_does_not_matter(tmp_path):
    entry = read_basis(VERSION_1).entries["lsf"]
    names = ["lsf/../../x", "lsf/\0", "lsf/a.npy", "lsf/A.npy", "lsf/星", "lsf"]
    basis = Basis(dict.fromkeys(names, entry))
    write_basis(basis, tmp_path / "basis")
    again = read_basis(tmp_path / "basis")
    assert set(again.entries) == set(names)
    assert fingerprint(again) == fingerprint(basis)
    assert basis_bytes(Basis(dict.fromkeys(names[::-1], entry))) == (tmp_path / "basis").read_bytes()


def test_the_fingerprint_sees_names_coefficients_and_scales():
    entry = read_basis(VERSION_1).entries["lsf"]
    variants = [
        {"lsf": entry},
        {"lsf/a": entry},
        {"lsf": Components(np.nextafter(entry.alpha, 9), entry.scales)},
        {"lsf": Components(entry.alpha, 2 * entry.scales)},
    ]
    assert len({fingerprint(Basis(entries)) for entries in variants}) == 4


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "b.npz").write_bytes(b"old")
    monkeypatch.setattr(files.os, "fsync", full)
    with pytest.raises(StreamcalError, match=r"b\.npz.*No space"):
        write_basis(read_basis(VERSION_1), tmp_path / "b.npz")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def rows(*order):
    return lambda alpha: alpha[list(order)]


@pytest.mark.parametrize(
    ("key", "change", "message"),
    [
        ("format", lambda _: np.int64(2), "newer"),
        ("names", lambda _: np.frombuffer(json.dumps(["x"]).encode(), np.uint8), "the name is not"),
        ("names", lambda _: np.frombuffer(b'["psf"]', np.uint8), "impossible shape"),
        ("names", lambda _: np.frombuffer(b'["lsf", "lsf"]', np.uint8), "damaged"),
        ("alpha_0", lambda alpha: alpha.astype(object), "wrong type"),
        ("alpha_0", lambda alpha: alpha * np.nan, "not finite"),
        ("alpha_0", lambda alpha: alpha[:, 1:], "impossible shape"),
        ("alpha_0", lambda alpha: alpha * 1.001, "add up"),
        ("alpha_1", lambda alpha: alpha * 1.001, "add up"),
        ("alpha_0", rows(0, 2, 1, 3), "not the derivatives"),
        ("alpha_0", rows(0, 1, 1, 3), "not orthogonal"),
        ("scales_0", lambda scales: scales[1:], "one scale a component"),
        ("scales_0", lambda scales: 0 * scales, "not positive"),
    ],
)
def test_a_wrong_file_is_refused_with_its_name_and_fault(tmp_path, arrays, key, change, message):
    np.savez(tmp_path / "wrong.npz", **{**arrays, key: change(arrays[key])})
    with pytest.raises(StreamcalError, match=rf"wrong\.npz: .*{message}"):
        read_basis(tmp_path / "wrong.npz")


def test_damage_anywhere_is_an_error_or_harmless(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "damaged.npz"
    found = set()
    for place in range(0, len(content), 3):
        flipped = content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :]
        for damaged in (flipped, content[:place]):
            path.write_bytes(damaged)
            try:
                found.add(fingerprint(read_basis(path)))
            except StreamcalError as error:
                found.add(str(error).partition(": ")[0])
    assert found == {fingerprint(read_basis(VERSION_1)), str(path)}


def test_sizes_are_checked_before_anything_is_allocated(tmp_path, monkeypatch):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<i8", "fortran_order": False, "shape": (10**12,)})
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        archive.writestr("format.npy", header.getvalue())
    with pytest.raises(StreamcalError, match="wrong type or length"):
        read_basis(tmp_path / "huge.npz")
    monkeypatch.setattr(files, "MAX_BYTES", 1000)
    with pytest.raises(StreamcalError, match="the limit is 1,000"):
        read_basis(VERSION_1)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(StreamcalError, match=r"absent\.npz: cannot read"):
        read_basis(tmp_path / "absent.npz")
