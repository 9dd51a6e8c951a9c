"""The tutorials run as they are printed. A `console` block needs hardware, and is not run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

BLOCK = re.compile(r"^```(python|sh|c)(?: title=\"(.*?)\")?\n(.*?)^```", re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted((ROOT / "docs/tutorials").glob("*.md")), ids=lambda page: page.stem
)
def test_the_tutorial_runs(page, tmp_path, monkeypatch):
    """A block with a title is a file for the reader to save."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    blocks, variables = BLOCK.findall(page.read_text()), {"__name__": "__main__"}
    assert len(blocks) >= 4
    for language, title, code in blocks:
        if title:
            Path(title).write_text(code)
        elif language == "python":
            exec(compile(code, page.name, "exec"), variables)
        elif language == "sh":
            done = subprocess.run(["bash", "-euc", code], capture_output=True, text=True)
            assert done.returncode == 0, code + done.stdout + done.stderr
            print(done.stdout)
