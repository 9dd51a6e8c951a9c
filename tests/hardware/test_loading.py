"""One design, and the weights of two models that were trained apart."""

from dataclasses import replace

import numpy as np
import pytest

from tests.hardware import designs
from tests.hls.projects import assert_passes, make
from tests.op_cases import CASES, SAME, conv, input_codes, ones, rescale
from tests.verilog.checks import bench_of, lint_design, run_exactly
from vecq_hw import VecQError, ir
from vecq_hw._files import write_files
from vecq_hw.backends import hls
from vecq_hw.backends.weight_files import weight_files
from vecq_hw.hardware import Part, Plan, make_plan, pack_weights, read_plan
from vecq_hw.hardware.lowering import Folding
from vecq_hw.hardware.plan import choices
from vecq_hw.sim import plain


def trained(seed, bits=3, top=7, factor=1, channels=5, stride=1):
    builder, random = ir.Builder(), np.random.default_rng(seed)
    x = builder.input((4, 4, 5), 0, 15)
    y = builder.add("conv", conv(random, x, channels, bits, **SAME), x)
    y = builder.add("pool", ir.Pool("max", ir.Window((2, 2), (2, 2))), y)
    y = builder.add("act", rescale(random, y, -3 - seed % 2, 3), y)
    y = builder.add("add", ir.Add(factor * ones(y), ones(y)), y, y)
    y = builder.add("dense", conv(random, y, 9, 5, kernel=(2, 2), stride=(stride, 1)), y)
    y = builder.add("last act", rescale(random, y, 0, top), y)
    return builder.finish(builder.add("head", conv(random, y, 70, 2), y))


@pytest.fixture(scope="module")
def plan():
    """The first array's words are over 72 bits, and the last has more than one piece of them."""
    graph = trained(0)
    foldings = {name: Folding(2, 3) for name, _, _ in choices(graph)}
    foldings |= {"t1": Folding(5, 5), "t7": Folding(1, 1)}
    return Plan(graph, foldings, part=Part("p", "p", 10**5, 9, 5, 4, "xcup"), load_weights=True)


#: Other weights, thresholds and signs; and then fewer bits and levels than the design has.
RETRAINED = [trained(1), trained(2, bits=2, top=3)]


@pytest.mark.slow
def test_verilog_runs_each_model_after_its_weights(plan):
    bench, codes = bench_of(plan), input_codes(plan.graph, 12)
    own = plain.run(plan.graph, codes)
    run_exactly(bench, codes, stall=30, reset=plan.weight_port.beats // 2)
    for graph in RETRAINED:
        run = bench.run(codes, weights=pack_weights(plan, graph), reset=3000)
        np.testing.assert_equal(run.outputs, plain.run(graph, codes))
        assert not np.array_equal(run.outputs, own)
    assert not (bench.folder / "mem").exists()
    lint_design(bench)


@pytest.mark.slow
def test_hls_runs_each_model_after_its_weights(plan, tmp_path):
    codes = input_codes(plan.graph, 4)
    write_files(tmp_path, hls.render(plan.graph, plan=plan, vectors=codes))
    assert_passes(make(tmp_path, "bounded"))
    for graph in RETRAINED:
        expected = plan.outputs[0].hex_lines(plain.run(graph, codes)[0])
        (tmp_path / "vectors/out0.hex").write_text(expected)
        assert make(tmp_path, "bounded").returncode
        weights = weight_files(plan, pack_weights(plan, graph))["vectors/weights.hex"]
        (tmp_path / "vectors/weights.hex").write_text(weights)
        assert_passes(make(tmp_path, "bounded"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bits": 4}, "Node 'conv' has weights off the 3-bit grid, -7 to 7 in steps of 2"),
        ({"top": 15}, "Node 'last act' is no monotone requantizer to codes from 0 to 7"),
        ({"factor": -1}, "Node 'add' has other constants"),
        ({"stride": 2}, "Node 'dense' has another window"),
        ({"channels": 6}, "The model has other layers, shapes or connections"),
    ],
)
def test_what_the_bitstream_fixes_must_stay_the_same(plan, change, message):
    with pytest.raises(VecQError, match=f"{message}.* generate a new project"):
        pack_weights(plan, trained(1, **change))


def test_a_plan_keeps_the_setting_and_packs_only_with_it(plan, tmp_path):
    (tmp_path / "plan.json").write_text(plan.to_json())
    assert pack_weights(read_plan(tmp_path / "plan.json", plan.graph)) == pack_weights(plan)
    with pytest.raises(VecQError, match="load_weights=True"):
        pack_weights(replace(plan, load_weights=False))
    with pytest.raises(VecQError, match=r"Node 'scan'.* a recurrent layer cannot load"):
        make_plan(CASES["scan"](), load_weights=True)


def test_loaded_weights_fill_ultraram():
    graph, part = designs.dense(512, 256, 4), Part("p", "p", 3000, 0, 7, 4, "xcup")
    with pytest.raises(VecQError, match="would fit with its weights loaded into UltraRAM"):
        make_plan(graph, part=part)
    assert "With load_weights" in make_plan(graph, fps=10_000, part=part).shortages[0]
    plan = make_plan(graph, fps=10_000, part=part, load_weights=True)
    assert plan.shortages == [] and plan.resources.urams >= 2
