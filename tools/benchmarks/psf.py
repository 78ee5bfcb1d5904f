"""`streamcal psf` beside other programs, on the night in STREAMCAL_DATA. Whole commands, imports included."""

import logging
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from astropy.io import fits

from benchmarks import harness
from benchmarks.harness import DATA, one_core, seconds, table

NIGHT = DATA / "images" / "night"
_FILTER = "CONV NORM\n1 2 1\n2 4 2\n1 2 1\n"
# What PSFEx needs of a catalogue.
_COLUMNS = "X_IMAGE Y_IMAGE FLUX_RADIUS FLUX_APER(1) FLUXERR_APER(1) ELONGATION FLAGS SNR_WIN VIGNET(25,25)"
_N_REPEATS, _N_PEER_FRAMES, _LONG_NIGHT = 3, 2, 5


def run(folder: Path, *arguments: object) -> None:
    subprocess.run(list(map(str, arguments)), cwd=folder, check=True, capture_output=True)


def busy_seconds(work: Callable[[], object]) -> float:
    with one_core():
        return harness.busy_seconds(work)


def unpacked(folder: Path, copies: int = 1) -> list[Path]:
    """Source Extractor reads no gzip. Each further copy is dated a day later."""
    (folder / "night").mkdir()
    for path in sorted(NIGHT.iterdir()):
        data, header = fits.getdata(path, header=True)
        for copy in range(copies):
            fits.writeto(folder / "night" / f"{copy}-{path.stem}", data, header, output_verify="silentfix")
            header["MJD-OBS"] += 1
    return sorted((folder / "night").iterdir())


def psf(folder: Path, *arguments: object) -> None:
    shutil.rmtree(folder / "psf", ignore_errors=True)
    run(folder, sys.executable, "-m", "streamcal", "psf", *arguments, "-o", "psf", "--no-report")


def source_extractor(folder: Path, frames: list[Path]) -> None:
    (folder / "default.conv").write_text(_FILTER)
    (folder / "default.param").write_text(_COLUMNS.replace(" ", "\n") + "\n")
    for frame in frames:
        options = "-CATALOG_TYPE", "FITS_LDAC", "-CATALOG_NAME", f"{frame.stem}.cat", "-NTHREADS", 1
        run(folder, "source-extractor", frame, *options, "-VERBOSE_TYPE", "QUIET")


def psfex(folder: Path, frames: list[Path]) -> None:
    """Second order, in steps of 0.4 pixel: its most accurate on this camera."""
    for frame in frames:
        options = "-PSFVAR_DEGREES 2 -PSF_SAMPLING 0.4 -PSF_SIZE 39,39 -SAMPLE_FWHMRANGE 1,10 -NTHREADS 1"
        quiet = "-CHECKPLOT_TYPE NONE -CHECKIMAGE_TYPE NONE -WRITE_XML N"
        run(folder, "psfex", f"{frame.stem}.cat", *options.split(), *quiet.split())


def piff(folder: Path, frames: list[Path]) -> None:
    """A second-order pixel grid in steps of 0.8 pixel, on the 200 brightest clean sources, likewise."""
    import piff

    for frame in frames:
        catalogue = folder / f"{frame.stem}.cat"
        source = {"image_file_name": str(frame), "cat_file_name": str(catalogue), "cat_hdu": 2}
        columns = {"x_col": "X_IMAGE", "y_col": "Y_IMAGE", "flag_col": "FLAGS", "stamp_size": 13}
        pixels = {"sky": "median", "noise": 4.0, "gain": 50, "wcs": {"type": "PixelScale", "scale": 1.0}}
        model = {
            "model": {"type": "PixelGrid", "scale": 0.8, "size": 16},
            "interp": {"type": "BasisPolynomial", "order": 2},
            "outliers": {"type": "Chisq", "nsigma": 4, "max_remove": 0.03},
            "max_iter": 8,
        }
        with fits.open(catalogue, mode="update") as hdus:
            clean = hdus[2].data[(hdus[2].data["FLAGS"] == 0) & (hdus[2].data["FLUX_RADIUS"] > 0.8)]
            hdus[2].data = clean[clean["SNR_WIN"].argsort()[::-1][:200]]
        piff.process({"input": source | columns | pixels, "psf": model}, logging.getLogger("piff"))


def is_ready(*programs: str) -> bool:
    missing = [name for name in programs if shutil.which(name) is None] + [str(NIGHT)] * (not NIGHT.exists())
    if missing:
        print(f"\nSkipped: {', '.join(missing)} is not here.")
    return not missing


def beside_source_extractor(folder: Path) -> None:
    if not is_ready("source-extractor"):
        return
    frames = unpacked(folder)
    pairs = [
        (busy_seconds(lambda: source_extractor(folder, frames)), busy_seconds(lambda: psf(folder, "night")))
        for _ in range(_N_REPEATS)
    ]
    theirs, ours = map(min, zip(*pairs, strict=True))
    rows = [
        ["`source-extractor` alone", f"{theirs:.1f}", "1"],
        ["`streamcal psf --no-report`", f"{ours:.1f}", f"{ours / theirs:.2f}"],
    ]
    table(f"A night of {len(frames)} frames, on one core", ["", "CPU seconds", "Ratio"], rows)


def threads(folder: Path) -> None:
    if not is_ready():
        return
    frames, rows = unpacked(folder, _LONG_NIGHT), []
    for some in (frames[: len(frames) // _LONG_NIGHT], frames):
        one, two = (seconds(lambda: psf(folder, *some, "--threads", count)) for count in (1, 2))  # noqa: B023
        rows.append([str(len(some)), f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"])
    table("`streamcal psf --threads`, by the clock", ["Frames", "1 thread, s", "2 threads, s", "Gain"], rows)


def beside_peers(folder: Path) -> None:
    if not is_ready("source-extractor", "psfex", "piffify"):
        return
    frames = unpacked(folder)
    ours, some = busy_seconds(lambda: psf(folder, "night")) / len(frames), frames[:_N_PEER_FRAMES]
    detection = busy_seconds(lambda: source_extractor(folder, some))
    times = {
        "`streamcal psf --no-report`": ours,
        "Source Extractor and PSFEx": (detection + busy_seconds(lambda: psfex(folder, some))) / len(some),
        "Source Extractor and Piff": (detection + busy_seconds(lambda: piff(folder, some))) / len(some),
    }
    rows = [[name, f"{value:.2f}", f"{value / ours:.1f}"] for name, value in times.items()]
    table("From a frame to its PSF, on one core", ["", "CPU seconds a frame", "Ratio"], rows)
