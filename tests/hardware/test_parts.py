"""Parts that users describe."""

import json

import pytest

from tests.hardware import designs
from vecq_hw import VecQError
from vecq_hw.hardware import Part, make_plan, read_plan

ARTY = {"board": "Arty A7", "device": "xc7a35ticsg324-1L", "luts": 20_800, "dsps": 90, "brams": 50}


def test_a_part_comes_as_an_object_a_mapping_or_a_file_and_stays_in_the_plan(tmp_path):
    graph, path = designs.dense(8, 4), tmp_path / "ma carte.json"
    path.write_text(json.dumps(ARTY), "utf-8-sig")
    for given in (Part(**ARTY), ARTY, path, str(path)):
        plan = make_plan(graph, fps=1e6, part=given)
        assert plan.part == Part(**ARTY)
    (tmp_path / "plan.json").write_text(plan.to_json())
    assert read_plan(tmp_path / "plan.json", graph).part == plan.part


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps(ARTY | {"luts": "many"}), "luts must be a whole number from 1"),
        (json.dumps(ARTY | {"dsps": -1}), "dsps must be a whole number from 0"),
        (json.dumps(ARTY | {"device": "x}; exec rm"}), "device must be up to 64 letters"),
        (json.dumps(ARTY | {"family": "z80"}), "Unknown FPGA family 'z80'. Choose one of xc7"),
        (json.dumps(ARTY | {"urams": 4}), "Only the family xcup has UltraRAM"),
        (json.dumps(ARTY | {"LUTs": 4}), "no setting 'LUTs'"),
        ('{"board": "A", "luts": 5}', "lacks device, dsps, brams"),
        ("[]", "must be a JSON object"),
        ("{", "not valid JSON"),
        (None, "Cannot read the part"),
    ],
)
def test_a_bad_description_is_named(text, message, tmp_path):
    if text:
        (tmp_path / "part.json").write_text(text)
    with pytest.raises(VecQError, match=message):
        make_plan(designs.dense(8, 4), part=tmp_path / "part.json")
