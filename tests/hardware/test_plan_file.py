import json
from dataclasses import replace

import numpy as np
import pytest

from tests.hardware import designs
from tests.op_cases import CASES, conv, piecewise
from vecq_hw import VecQError, ir
from vecq_hw.hardware import make_plan, read_plan
from vecq_hw.hardware.lowering import Folding


@pytest.mark.parametrize("name", ["cnn", "scan", "depthwise"])
def test_a_plan_reads_back_unchanged(name, tmp_path):
    graph = CASES[name]()
    text = make_plan(graph, fps=50_000, clock_mhz=187.5, part="KV260").to_json()
    (tmp_path / "plan.json").write_text(text, "utf-8-sig")
    assert read_plan(tmp_path / "plan.json", graph).to_json() == text


def test_figures_follow_an_edited_folding(tmp_path):
    def edit(data):
        data["folding"]["t1"] |= {"pe": 3, "simd": 4}

    figures = designs.edited(CASES["dense"](), tmp_path, edit).figures()
    assert figures["cycles"] == 4 * 10  # 11 outputs at 3, and 37 inputs at 4
    assert figures["weight_bits"] == 12 * 40 * 2


def test_a_fifo_cut_short_is_kept_and_warned_of(tmp_path):
    plan = designs.edited(
        CASES["residual"](), tmp_path, lambda data: data["fifo_depths"].update(in0_fork_b=4)
    )
    assert json.loads(plan.to_json())["figures"]["stages"][1]["fifos"]["in0_fork_b"] == 4
    assert "FIFO in0_fork_b is 4 deep" in plan.warnings[0]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda d: d.update(version=3), "has version 3, and this vecq-hw reads versions 1 to 2"),
        (lambda d: d.pop("format"), "not a hardware plan"),
        (lambda d: d.update(clock=5), "no setting 'clock'"),
        (lambda d: d.update(clock_mhz="fast"), "clock_mhz must be a positive number"),
        (lambda d: d.update(part="z80"), "Unknown part"),
        (lambda d: d.update(folding=[]), "folding must be a JSON object"),
        (lambda d: d["folding"].pop("t2"), "lacks folding 't2', so it is not for this model"),
        (lambda d: d["folding"].update(t99={}), "unknown folding 't99'"),
        (lambda d: d["folding"]["t1"].update(PE=2), "no setting 'PE'. It takes node, pe, simd"),
        (lambda d: d["folding"]["t1"].update(pe=0), "pe of t1 must be a whole number"),
        (lambda d: d["folding"]["t1"].update(simd=1.5), "simd of t1 must be a whole number"),
        (lambda d: d["folding"]["t1"].update(window="row"), "'taps' or 'whole'"),
        (lambda d: d["folding"]["t1"].update(per_dsp=-1), "per_dsp of t1 must be a whole number"),
        (lambda d: d["folding"]["t2"].update(form="table"), "'multiply' or 'thresholds'"),
        (lambda d: d["folding"]["in0"].update(lanes=513), "word of 4,104 bits"),
        (lambda d: d["fifo_depths"].update(nowhere=4), "no FIFO 'nowhere'"),
        (lambda d: d["fifo_depths"].update(in0_out=0), "depth of 'in0_out' must be a whole"),
    ],
)
def test_a_bad_edit_is_named(edit, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        designs.edited(CASES["cnn"](), tmp_path, edit)


def test_a_word_of_4097_bits_is_refused(tmp_path):
    graph = designs.dense(241, 1, top=(1 << 17) - 1)
    with pytest.raises(VecQError, match="word of 4,097 bits, and a stream holds 4,096"):
        designs.edited(graph, tmp_path, lambda data: data["folding"]["t1"].update(simd=241))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the plan"),
        (b'{"format": ', "not valid JSON"),
        (b"\x08\xff", "not valid"),
    ],
)
def test_an_unreadable_file_is_named(content, message, tmp_path):
    if content:
        (tmp_path / "plan.json").write_bytes(content)
    with pytest.raises(VecQError, match=message):
        read_plan(tmp_path / "plan.json", CASES["dense"]())


def absolute_value(listed):
    """As thresholds and a table, as in stored plans, or as a Piecewise."""
    builder, random = ir.Builder(), np.random.default_rng(0)
    x = builder.input((1, 1, 8), 0, 15)
    y = builder.add("first", conv(random, x, 8), x)
    if listed:
        y = builder.add("abs", ir.Threshold(np.array([[-9, 9]]), np.array([1]), 0), y)
        y = builder.add("abs", ir.Table(np.array([[1, 0, 1]])), y)
    else:
        y = builder.add("abs", piecewise(random, y, 1, [0], (9, 9), 0, 15), y)
    graph = builder.finish(builder.add("second", conv(random, y, 4), y), x, x)
    edges = (ir.OutputEdge(name, (size,)) for name, size in zip("abc", (4, 8, 8), strict=True))
    return replace(graph, output_edges=tuple(edges))


def test_a_plan_follows_its_nodes_when_they_compile_to_other_ops(tmp_path):
    stored = json.loads(make_plan(absolute_value(listed=True)).to_json())
    stored["folding"]["t2"]["lanes"] = 4
    stored["folding"]["t4"] |= {"pe": 2, "simd": 8}
    stored["fifo_depths"] = {"t3_out": 7, "t4_out": 9}
    (path := tmp_path / "plan.json").write_text(json.dumps(stored))
    plan = read_plan(path, absolute_value(listed=False))
    assert (plan.foldings["t2"], plan.foldings["t3"]) == (Folding(4), Folding(2, 8, per_dsp=0))
    assert plan.fifo_depths == {"t3_out": 9}
    with pytest.raises(VecQError, match="not for this model"):
        read_plan(path, CASES["cnn"]())
