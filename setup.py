"""Builds ext/ into streamcal._ext. STREAMCAL_BOUNDS_CHECK=1 turns Cython's index checks on."""

import os
import shutil
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

checked = os.environ.get("STREAMCAL_BOUNDS_CHECK") == "1"

# Cython finds one module's declarations for another by package path, so it gets a copy laid out that way.
root = Path("build", "checked" if checked else "cython")
sources = root / "streamcal" / "_ext"
for copy in sources.glob("*.pxd"):
    copy.unlink()  # or Cython would still obey one that has left ext/
shutil.copytree("ext", sources, dirs_exist_ok=True)
for package in (sources, sources.parent):
    (package / "__init__.py").touch()


def extension(source: Path) -> Extension:
    return Extension(
        f"streamcal._ext.{source.stem}",
        [(sources / source.name).as_posix()],
        depends=[header.as_posix() for header in sorted(Path("ext").glob("*.h"))],
        extra_compile_args=[
            "-O3",
            "-g0",
            "-fno-math-errno",
            "-ffp-contract=fast",
            "-fno-trapping-math",
            "-fopenmp-simd",
        ],
    )


# Cython writes its memoryview support here once. A copy in each module would double the build's time.
runtime = extension(Path("_runtime.c"))

setup(
    ext_modules=cythonize(
        [runtime, *map(extension, sorted(Path("ext").glob("*.pyx")))],
        shared_utility_qualified_name=runtime.name,
        include_path=[str(root)],
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    # Objects compiled with the other setting of the checks must not be taken for current.
    options={
        "build": {"build_base": str(root / "objects")},
        "build_ext": {"parallel": os.cpu_count()},
    },
)
