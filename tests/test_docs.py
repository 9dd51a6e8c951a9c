"""The docs' Python blocks and the examples run, and the docs' links and options exist."""

import re
import runpy
import shutil
import sys

import pytest
import typer

from tests.support import ROOT
from vecq_hw.cli.main import app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name != "README.md"), id=page.name)
        for page in PAGES
        if BLOCK.search(page.read_text())
    ],
)
def test_python_blocks_run(page, demo_folder, tmp_path, monkeypatch):
    for name in ("model.onnx", "inputs.npy", "labels.npy"):
        shutil.copy(demo_folder / name, tmp_path)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text())))
    runpy.run_path(str(tmp_path / "page.py"), run_name="__main__")


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script.name])
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", BLOCK.sub("", page.read_text()))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    pages = [str(page.relative_to(ROOT)) for page in (ROOT / "docs").rglob("*.md")]
    assert [page for page in pages if page not in PAGES[0].read_text()] == []


def test_every_option_is_documented():
    text = "".join(
        (ROOT / "docs" / name).read_text() for name in ("cli.md", "training.md", "text.md")
    )
    commands = typer.main.get_command(app).commands.values()
    options = {p.opts[0] for command in commands for p in command.params if p.opts[0][0] == "-"}
    assert {option for option in options if not re.search(rf"{option}\b", text)} == set()
