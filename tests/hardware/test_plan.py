import itertools
import re

import numpy as np
import pytest

from tests.hardware import designs
from tests.op_cases import CASES, conv, rescale
from vecq_hw import VecQError, ir
from vecq_hw.backends import hls
from vecq_hw.hardware import Part, Plan, make_plan, wiring
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.plan import choices, estimate
from vecq_hw.hardware.stages.line_buffers import Window
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.patches import Patches
from vecq_hw.hardware.stages.requantizers import Rescale, Threshold
from vecq_hw.hardware.streams import Port


def of_kind(plan, kind):
    return [stage for stage in plan.design.walk() if isinstance(stage, kind)]


def test_a_large_dense_layer_is_not_unrolled_by_default():
    (array,) = of_kind(make_plan(designs.dense(784, 512)), Mac)
    assert array.pe * array.simd <= 128


def test_a_faster_target_costs_more_and_each_is_met():
    graph, costs = designs.lenet5(), []
    for fps in (200, 900, 4000):
        plan = make_plan(graph, fps=fps, clock_mhz=150)
        assert fps <= 150e6 / plan.cycles < 1.5 * fps
        costs.append(plan.resources.cost)
    assert costs == sorted(set(costs))


@pytest.mark.parametrize("budget", [12, 30, 100])
def test_no_folding_of_a_small_layer_is_cheaper(budget):
    graph = designs.dense(24, 10)
    costs = []
    for pe, simd, lanes, out in itertools.product(
        range(1, 11), range(1, 25), (1, 2, 4, 8), (1, 2, 4)
    ):
        design = wiring.wire(
            graph, {"in0": Folding(lanes), "t1": Folding(pe, simd), "out0": Folding(out)}
        )
        if design.cycles <= budget:
            costs.append(estimate(design).cost)
    chosen = make_plan(graph, fps=1e8 / (budget + 0.5)).foldings
    assert estimate(wiring.wire(graph, chosen)).cost <= 1.02 * min(costs)


def test_a_three_layer_mlp_reaches_84_cycles_within_a_pynq():
    plan = make_plan(designs.tfc(), fps=1.19e6, part="PYNQ-Z2")
    assert plan.cycles <= 84 and plan.warnings == []
    assert isinstance(plan.bottleneck, Mac)


@pytest.mark.parametrize("name", ["cnn", "scan", "shuffle", "residual", "concat"])
@pytest.mark.parametrize("fps", [2e7, 1e9])
def test_an_unreachable_rate_comes_with_one_that_can_be_reached(name, fps):
    graph = CASES[name]()
    with pytest.raises(VecQError, match=r"layer '.*' takes \d+ at its widest") as refusal:
        make_plan(graph, fps=fps)
    advice = float(re.search(r"at most ([\d.]+) frames", str(refusal.value))[1])
    assert make_plan(graph, fps=advice).fps >= advice


def test_the_layer_that_prevents_a_rate_is_named():
    with pytest.raises(VecQError, match="layer 'layer1' takes 9,800"):
        make_plan(designs.lenet5(), fps=20_000)


@pytest.mark.slow
def test_a_part_alone_gives_the_fastest_plan_that_fits():
    graph = designs.stack((1, 1, 512), 255, [(256, 0)] * 4, bits=4)
    small, large = (make_plan(graph, part=part) for part in ("pynq-z2", "xczu7ev-ffvc1156-2-e"))
    assert small.warnings == large.warnings == []
    assert small.resources.luts < 53_200 < large.resources.luts
    assert large.cycles < small.cycles < make_plan(graph).cycles


@pytest.mark.slow
def test_a_part_too_small_is_refused_with_what_is_short_and_the_bits_that_would_fit():
    with pytest.raises(VecQError, match="No plan fits the PYNQ-Z2") as refusal:
        make_plan(designs.lenet5(bits=8), part="PYNQ-Z2")
    assert re.search(r"block RAMs, and the PYNQ-Z2 has 140. Layer 'layer2'", str(refusal.value))
    bits = int(re.search(r"would fit with weights of (\d) bits", str(refusal.value))[1])
    assert make_plan(designs.lenet5(bits), fps=100, part="PYNQ-Z2").shortages == []
    assert make_plan(designs.lenet5(bits + 1), fps=100, part="PYNQ-Z2").shortages


def test_whole_windows_lift_the_limit_of_one_tap_a_cycle():
    graph = designs.stack((16, 16, 3), 15, [(8, 3)])
    plan = make_plan(graph, fps=1e8 / 400)
    assert plan.cycles <= 400 < 16 * 16 * 9 and of_kind(plan, Patches)


def test_only_plans_for_vitis_are_held_to_1024_multipliers():
    graph = designs.stack((8, 8, 64), 1, [(64, 3)], bits=1)
    with pytest.raises(VecQError, match=r"at its widest folding.* the target verilog reaches it"):
        make_plan(graph, fps=5e4)
    plan = make_plan(graph, fps=5e4, target="verilog")
    assert plan.cycles <= 2000
    with pytest.raises(VecQError, match=r"lanes, and Vitis HLS copes with 1,024.* verilog target"):
        hls.render(graph, plan=plan)


@pytest.mark.parametrize(("bits", "least"), [(8, 2), (4, 4)])
def test_products_share_dsps_on_a_part_that_is_short_of_luts(bits, least):
    graph = designs.dense(64, 64, bits, top=(1 << bits) - 1)
    rich, poor = (Part("p", "p", 200_000, 8, 100), Part("p", "p", 8_000, 400, 100))
    in_luts, in_dsps = (make_plan(graph, fps=1e8 / 32, part=part) for part in (rich, poor))
    (array,) = of_kind(in_dsps, Mac)
    assert in_luts.resources.dsps == 0 and in_dsps.shortages == []
    assert array.pe * array.simd >= least * in_dsps.resources.dsps > 0


def test_weights_that_do_not_fit_are_named():
    warnings = make_plan(designs.lenet5(bits=4), fps=100, part="PYNQ-Z2").warnings
    assert re.match(r"The weights do not fit the PYNQ-Z2: .* holds 5,160,960", warnings[0])
    assert re.search(r"block RAMs, and the PYNQ-Z2 has 140. Layer 'layer2' takes", warnings[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fps": 0}, "frame rate must be a positive"),
        ({"fps": float("nan")}, "frame rate must be a positive"),
        ({"clock_mhz": -5}, "clock must be a positive"),
        ({"target": "c"}, "target is 'hls' or 'verilog'"),
        ({"part": "z80"}, "Unknown part 'z80'. Choose one of PYNQ-Z2"),
    ],
)
def test_bad_targets_are_refused(options, message):
    with pytest.raises(VecQError, match=message):
        make_plan(CASES["dense"](), **options)


@pytest.mark.slow
@pytest.mark.parametrize("bits", [1, 2, 4])
def test_lenet_weights_take_k_bits_each(bits):
    graph = designs.lenet5(bits)
    for fps in (None, 20, 150, 700, 1900, 3300, 5000):
        assert 1 <= make_plan(graph, fps=fps).weight_bits / (1_662_752 * bits) <= 1.02


def test_windows_hold_lines_and_not_frames():
    builder, random = ir.Builder(), np.random.default_rng(0)
    image, signal = builder.input((64, 64, 4), 0, 255), builder.input((1, 4096, 4), 0, 255)
    outputs = [
        builder.add("conv", conv(random, x, 4, kernel=kernel), x)
        for x, kernel in ((image, (3, 3)), (signal, (1, 5)))
    ]
    outputs.append(builder.add("pool", ir.Pool("sum", ir.Window((64, 64))), image))
    graph = builder.finish(*outputs)
    for whole, kind, pixels in (
        (False, Window, [4 * 64, 6]),
        (True, Patches, [134, 4]),
    ):
        foldings = {name: Folding(whole_window=whole) for name, _, _ in choices(graph)}
        assert [s.memory_bits // 32 for s in of_kind(Plan(graph, foldings), kind)] == pixels


@pytest.mark.parametrize(("top", "kind"), [(1, Threshold), (255, Rescale)])
def test_requantization_takes_the_cheaper_form(top, kind):
    builder = ir.Builder()
    x = builder.input((4, 4, 64), -30_000, 30_000)
    graph = builder.finish(builder.add("act", rescale(np.random.default_rng(0), x, 0, top, 30), x))
    plan = make_plan(graph, fps=1000)
    assert len(of_kind(plan, kind)) == 1
    other = Folding(plan.foldings["t1"].pe, thresholds=kind is Rescale)
    assert Plan(graph, {**plan.foldings, "t1": other}).resources.cost > plan.resources.cost


def test_every_stream_has_one_writer_and_one_later_reader():
    graph = designs.random_layers(3, 10)
    open_streams = set()
    for stage in make_plan(graph).design.stages:
        for stream in stage.inputs:
            open_streams.remove(stream)
        open_streams.update(stage.outputs)
    assert not open_streams


def test_a_plan_does_not_serve_another_graph():
    with pytest.raises(VecQError, match="made for another graph"):
        make_plan(designs.dense(4, 4)).check_graph(designs.dense(4, 4))


def test_a_port_is_a_little_endian_array_filled_with_zeros():
    port = Port("in0", ir.Tensor("x", (1, 1, 3), -300, 300), lanes=2)
    codes = np.array([1, -2, 300]).reshape(1, 1, 1, 3)
    assert port.pack(codes) == bytes.fromhex("0100 feff 2c01 0000")
    assert port.hex_lines(codes) == "fffe0001\n0000012c\n"
    assert np.array_equal(port.unpack(port.pack(codes)), codes)
