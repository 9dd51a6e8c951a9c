"""A cached build is used again only if its compiler, flags and headers are unchanged."""

import subprocess

import pytest

from tests.support import need_tool
from vecq_hw.backends import builds, common

MAIN = "#include <answer.h>\nint main(void) { return ANSWER + EXTRA; }\n"


@pytest.fixture
def place(tmp_path, monkeypatch):
    """A folder with a header and a compiler."""
    monkeypatch.setenv("VECQ_HW_CACHE", str(tmp_path / "cache"))
    folder = tmp_path / "a #b $c é"
    folder.mkdir()
    (folder / "answer.h").write_text("#define ANSWER 1\n")
    write_compiler(folder, 0)
    return folder


def write_compiler(folder, extra):
    (folder / "cc").write_text(f'#!/bin/sh\nexec "{need_tool("cc")}" -DEXTRA={extra} "$@"\n')
    (folder / "cc").chmod(0o755)


def built(folder, *flags):
    """The build's folder, and its program's result."""
    command = [str(folder / "cc"), "-isystem", str(folder), *flags, "-MD", "-MF", "a.d", "main.c"]
    done = builds.cached(
        "c", {"main.c": MAIN}, builds.tool_key(command), lambda f: common.run_tool(command, f, "cc")
    )
    return done, subprocess.run(done / "a.out", check=False).returncode


def test_nothing_changed(place):
    first = built(place)
    (first[0] / "mark").touch()
    assert built(place) == first and (first[0] / "mark").exists()


def test_a_header_changed_and_then_one_that_it_includes(place):
    first = built(place)
    (place / "answer.h").write_text('#include "inner.h"\n')
    for answer in (2, 3):
        (place / "inner.h").write_text(f"#define ANSWER {answer}\n")
        assert built(place)[1] == answer
    (place / "answer.h").write_text("#define ANSWER 1\n")
    assert built(place) == first


def test_the_compiler_changed_in_place(place):
    assert built(place)[1] == 1
    write_compiler(place, 10)
    assert built(place)[1] == 11


def test_flags_and_search_paths(place, monkeypatch):
    assert built(place)[0] != built(place, "-O2")[0]
    (place / "first").mkdir()
    (place / "first/answer.h").write_text("#define ANSWER 4\n")
    monkeypatch.setenv("CPATH", str(place / "first"))
    assert built(place)[1] == 4
