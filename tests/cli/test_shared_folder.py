"""Several models generated into one folder."""

import subprocess

import pytest

import vecq_hw
from tests.oracle import Net
from tests.support import need_tool
from vecq_hw import engines
from vecq_hw._files import MANIFEST, SharedFolderWarning, write_files


def graph(channels):
    net = Net()
    model = net.model(net.quant(net.conv(net.codes(2, 3, 3), channels, kernel=(1, 1))))
    return vecq_hw.compile_qonnx(model)


def contents(folder):
    files = (p for p in folder.rglob("*") if p.is_file() and p.name != MANIFEST)
    return {p.relative_to(folder).as_posix(): p.read_bytes() for p in files}


@pytest.mark.parametrize("target", ["c", "hls", "verilog"])
def test_a_second_model_changes_no_file_of_the_first(target, tmp_path):
    both, alone = tmp_path / "both", tmp_path / "alone"
    vecq_hw.generate(graph(2), target, both, name="wake")
    first = contents(both)
    for channels in (4, 3):
        with pytest.warns(SharedFolderWarning, match="words"):
            vecq_hw.generate(graph(channels), target, both, name="words")
    vecq_hw.generate(graph(3), target, alone, name="words")
    assert first.items() <= contents(both).items()
    assert {*contents(both).values()} == {*first.values(), *contents(alone).values()}
    before = contents(both)
    vecq_hw.generate(graph(2), target, both, name="wake")
    assert contents(both) == before


@pytest.mark.slow
def test_two_c_models_build_side_by_side(tmp_path):
    need_tool("cc")
    vecq_hw.generate(graph(2), "c", tmp_path, name="wake")
    with pytest.warns(SharedFolderWarning, match=r"words\.Makefile"):
        vecq_hw.generate(graph(3), "c", tmp_path, name="words")
    for makefile in ("Makefile", "words.Makefile"):
        subprocess.run([need_tool("make"), "-sf", makefile, "CFLAGS=-O0"], cwd=tmp_path, check=True)
    assert (tmp_path / "wake_bench").exists() and (tmp_path / "words_bench").exists()


@pytest.mark.parametrize("target", ["c", "hls", "verilog"])
def test_a_project_stored_without_its_name_is_recognised(target, tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    write_files(old, engines.render(graph(2), target, "wake", None, None) | {"x": ""}, prune=True)
    for folder in (old, new):
        vecq_hw.generate(graph(3), target, folder, name="wake")
    assert contents(old) == contents(new)
