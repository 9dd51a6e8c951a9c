"""Memories in the places and pieces that the plan gives them."""

import re

import numpy as np
import pytest

from tests.hardware import designs
from tests.op_cases import conv
from vecq_hw import ir
from vecq_hw.backends import hls, verilog
from vecq_hw.hardware import Part, Plan, make_plan
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.stages.line_buffers import Window


def vivado_blocks(words, bits):
    """36-kbit blocks for one array, which Vivado pads to a power of two (AMD answer 61995)."""
    words = max(512, 1 << (words - 1).bit_length())
    halves = {512: 36, 1024: 18, 2048: 9, 4096: 4, 8192: 2, 16384: 1}[words]
    return min(-(-bits // halves) / 2, -(-bits // 9) if words == 4096 else bits)


@pytest.mark.parametrize("fps", [100, 2000])
def test_the_arrays_of_lenet_are_within_vivados_limit_and_take_the_planned_blocks(fps):
    plan = make_plan(designs.lenet5(), fps=fps, part="PYNQ-Z2")
    files = verilog.render(plan.graph, plan=plan)
    row = max(plan.figures()["stages"], key=lambda row: row["weight_bits"])
    pieces = [
        text.split() for name, text in files.items() if name.startswith(f"mem/{row['stage']}_")
    ]
    array = next(stage for stage in plan.design.stages if stage.name == row["stage"])
    shapes = [(len(lines), min(4 * len(lines[0]), 2 * array.pe * array.simd)) for lines in pieces]
    assert row["weight_bits"] > 3e6 and max(words * bits for words, bits in shapes) < 1e6
    assert sum(vivado_blocks(*shape) for shape in shapes) == pytest.approx(
        row["estimated_brams"], rel=0.02
    )
    assert plan.resources.brams < 105


def test_memories_go_where_the_part_has_room():
    builder = ir.Builder()
    x = builder.input((4, 1024, 8), 0, 255)
    y = builder.add("conv", conv(np.random.default_rng(0), x, 1, kernel=(3, 1)), x)
    foldings = {"in0": Folding(8), y.name: Folding(1, 8), "out0": Folding()}
    rooms = {"block": (10**5, 50, 4), "ultra": (10**5, 5, 4), "lut": (10**5, 5, 0)}
    for kind, (luts, brams, urams) in rooms.items():
        plan = Plan(builder.finish(y), foldings, part=Part("p", "p", luts, 0, brams, urams, "xcup"))
        assert plan.figures()["stages"][1]["memories"]["ring"] == kind and plan.shortages == []
        config = hls.render(plan.graph, plan=plan)["model_config.hpp"]
        assert re.search(f"RingPlace = vecq::In{kind.title()}s?;", config)


def test_room_is_left_for_the_dma():
    plan = make_plan(designs.dense(512, 512, 8), fps=1000)
    tight = Part("p", "p", 1500, 100, int(plan.resources.brams) + 2)
    (note,) = Plan(plan.graph, plan.foldings, part=tight).shortages[-1:]
    assert "of which the DMA takes 5" in note


@pytest.mark.parametrize("family", ["ecp5", "gowin", "ice40"])
def test_other_families_count_their_own_blocks(family):
    plan = make_plan(designs.dense(256, 256), fps=5000, part=Part("p", "p", 9999, 9, 99, 0, family))
    bits = 4096 if family == "ice40" else 18_432
    assert 1 <= plan.resources.brams * bits / plan.weight_bits < 1.4


def test_the_stated_read_distance_is_the_least_of_a_ring_stepped_by_hand():
    design = designs.randomly_folded(designs.random_layers(5, 40), 0).design
    windows = [stage for stage in design.stages if isinstance(stage, Window)]
    assert len(windows) > 5
    for stage in windows:
        steps, w, beats = stage.timing(), stage.window, stage.pixel_beats // stage.groups
        loaded = steps.at[steps.reads[0]].reshape(*stage.size, stage.groups, beats)
        taps = np.ndindex(*stage.out_size, stage.groups, *w.kernel, beats)
        waits = [stage.cycles]
        for now, (row, column, group, i, j, beat) in zip(
            steps.at[steps.writes[0]], taps, strict=True
        ):
            y = row * w.stride[0] + i * w.dilation[0] - w.padding[0]
            x = column * w.stride[1] + j * w.dilation[1] - w.padding[1]
            if 0 <= y < stage.size[0] and 0 <= x < stage.size[1]:
                waits.append(now - loaded[y, x, group, beat])
        assert stage.read_distance() == min(waits) > 0
