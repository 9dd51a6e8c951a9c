"""Generated projects carry the names of classes and features, and users' text stays text."""

import json
import runpy
import subprocess

import pytest

import vecq_hw
from tests import oracle
from tests.c.graphs import WARNINGS
from tests.support import need_tool
from vecq_hw.data.description import METADATA_KEY, DataDescription
from vecq_hw.data.vocabulary import Vocabulary

CLASSES = ['a "cat" \\', "*/ ??/ %s {{ 1 }}", "two\n# lines", "caf\xe91 \u72ac", "<b>`x`</b>"]


def generated(folder, target, **description):
    net = oracle.Net()
    model = net.model(net.dense(net.codes(2), len(CLASSES)))
    if description:
        model.metadata_props.add(key=METADATA_KEY, value=DataDescription(**description).to_json())
    vecq_hw.generate(vecq_hw.compile_qonnx(model), target, folder, name="pets")
    return (folder / "README.md").read_text("utf-8")


def test_a_c_program_prints_the_names(tmp_path):
    generated(tmp_path, "c", classes=CLASSES, features=["kg", "cm"], pixel_range=(-1, 0.5))
    (tmp_path / "main.c").write_text(
        """#include <stdio.h>
        #include "pets.h"
        static const char *const classes[] = PETS_CLASS_NAMES, *const inputs[] = PETS_FEATURE_NAMES;
        int main(void) {
            for (int i = 0; i < PETS_CLASS_COUNT; i++) printf("%s|", classes[i]);
            printf("%s|%g", inputs[PETS_FEATURE_COUNT - 1], (double)PETS_PIXEL_WHITE);
            return 0;
        }
        """
    )
    command = [need_tool("gcc"), "-std=c99", *WARNINGS.split(), "main.c", "-o", "main"]
    subprocess.run(command, cwd=tmp_path, check=True)
    assert subprocess.check_output(tmp_path / "main").decode() == "|".join([*CLASSES, "cm", "0.5"])


def test_the_host_script_has_the_names(tmp_path):
    generated(tmp_path, "hls", label_columns=CLASSES, regression=True, pixel_range=(0, 255))
    host = runpy.run_path(str(tmp_path / "host.py"))
    assert (host["TARGET_NAMES"], host["PIXEL_RANGE"]) == (CLASSES, (0, 255))
    assert "#define PETS_TARGET_COUNT 5" in (tmp_path / "pets_top.hpp").read_text()


@pytest.mark.parametrize("target", ["c", "hls", "verilog"])
def test_the_readme_lists_the_names_and_a_file_holds_the_description(target, tmp_path):
    given = {"classes": CLASSES, "vocabulary": Vocabulary(("good", "bad"), 2)}
    section = generated(tmp_path, target, **given).split("\n\n## The model's data\n")[1]
    rows = section.split("by number:\n\n")[1].splitlines()
    assert [json.loads(row.removeprefix(f"    {i}: ")) for i, row in enumerate(rows)] == CLASSES
    assert "the last 2 words" in section
    stored = DataDescription.from_json((tmp_path / "pets_data.json").read_text())
    assert stored == DataDescription(**given)


@pytest.mark.parametrize("target", ["c", "hls", "verilog"])
def test_a_model_without_a_description_gets_none(target, tmp_path):
    assert "The model's data" not in generated(tmp_path, target)
    assert not (tmp_path / "pets_data.json").exists()
