"""The manual's examples, run as they are written, and its links."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.shared import shared

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FRAME = "frame-r-008162-6-0080.fits.bz2"


def blocks(page):
    """`sh` and `python` blocks run; `text` blocks are for reading."""
    return re.findall(r"^```(sh|python)\n(.*?)^```$", page.read_text(encoding="utf-8"), re.M | re.S)


def statements(code):
    """Python for an `sh` block. Plain commands share one process, which spares each its imports."""
    lines = code.splitlines()
    for line in lines if all(line.startswith("streamcal ") for line in lines) else [code]:
        if re.fullmatch(r"streamcal [^|<>*$&;\\\n]*", line):
            yield f"assert not command_line({shlex.split(line, comments=True)[1:]!r}, standalone_mode=False)"
        else:
            yield f"subprocess.run({['bash', '-e', '-o', 'pipefail', '-c', line]!r}, check=True)"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    if any(FRAME in code for _, code in blocks(page)):
        shutil.copy(shared(FRAME), tmp_path)
    script = ["import subprocess", "from streamcal.cli import main as command_line"]
    for language, code in blocks(page):
        script += [code] if language == "python" else statements(code)
    (tmp_path / "examples.py").write_text("\n".join(script), encoding="utf-8")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    result = subprocess.run(
        [sys.executable, "examples.py"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]
