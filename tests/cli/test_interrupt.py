"""Ctrl-C at the moments where Python, left alone, prints a traceback."""

import subprocess
import sys

import pytest

from vecq_hw import _files

START = """
import atexit, runpy, signal, sys
def press(*_):
    signal.raise_signal(signal.SIGINT)
signal.signal(signal.SIGINT, signal.default_int_handler)
def on(event, name, action):
    sys.addaudithook(lambda e, args: action() if e == event and str(args[0]) == name else None)
class Finalized:
    __del__ = press
def wrapped():
    try:
        press()
    except KeyboardInterrupt as error:
        raise SystemError("a library's own error") from error
%s
sys.argv = ["vecq-hw", "inspect", "model.onnx"]
runpy.run_module("vecq_hw", run_name="__main__")
"""
MOMENTS = {
    "importing the parser": "on('import', 'typer', press)",
    "importing numpy": "on('import', 'numpy', press)",
    "reading": "on('open', 'model.onnx', press)",
    "in a finalizer": "on('open', 'model.onnx', lambda: Finalized() and None)",
    "turned into another error": "on('open', 'model.onnx', wrapped)",
    "shutting down": "atexit.register(press)",
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_ctrl_c_ends_quietly(moment, tmp_path):
    (tmp_path / "model.onnx").write_text("no model")
    command = [sys.executable, "-c", START % MOMENTS[moment]]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 130 and "Traceback" not in done.stderr, done.stderr


def test_ctrl_c_between_two_renames_leaves_files_that_are_still_ours(tmp_path, monkeypatch):
    replace = _files.Path.replace

    def interrupted(path, target):
        monkeypatch.undo()
        replace(path, target)
        raise KeyboardInterrupt

    monkeypatch.setattr(_files.Path, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        _files.write_files(tmp_path, {"a": "1", "b": "2"})
    assert (tmp_path / "b").read_text() == "2"
    _files.write_file(tmp_path / "a", "3")
    assert (tmp_path / "a").read_text() == "3"
