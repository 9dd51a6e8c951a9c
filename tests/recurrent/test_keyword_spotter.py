"""A short form of the example, on the real recordings."""

import re
import runpy
import sys

import pytest

from tests.support import ROOT, data_path, need_tool


def run(monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", ["keyword_spotter.py", *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples/keyword_spotter.py"), run_name="__main__")


@pytest.mark.slow
def test_it_learns_the_digits_and_streams_them_exactly(tmp_path, monkeypatch, capsys):
    need_tool("cc")
    run(monkeypatch, data_path("fsdd"), "--epochs", 3, "--weight-bits", 4, "--out", tmp_path)
    printed = capsys.readouterr().out
    assert "the simulator's bits on 600 recordings" in printed
    found = re.search(r"test: float ([\d.]+)%, W4A8 in integers ([\d.]+)%", printed)
    assert float(found[2]) > max(80, float(found[1]) - 1.5)


def test_a_folder_without_recordings_is_named(tmp_path, monkeypatch, capsys):
    with pytest.raises(SystemExit):
        run(monkeypatch, tmp_path)
    assert f"{tmp_path} lacks" in capsys.readouterr().err
