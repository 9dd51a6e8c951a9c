"""Instructions, flash and RAM. Counts under QEMU do not depend on the machine."""

from functools import partial

import numpy as np
import pytest

from benchmarks.c_cortex_m4 import CMSIS_NN, CORES, layer_instructions, measure
from tests import op_cases
from tests.c import graphs
from tests.support import need_tool
from vecq_hw import ir
from vecq_hw.backends import c
from vecq_hw.backends.c.budget import check_fit, parse_bytes
from vecq_hw.backends.c.memory import layers_of
from vecq_hw.backends.c.model import Model
from vecq_hw.backends.c.narrowing import narrow_sums
from vecq_hw.errors import VecQError
from vecq_hw.sim.fast import FastSimulator


@pytest.fixture
def _arm():
    need_tool("arm-none-eabi-gcc")
    need_tool("qemu-system-arm")


@pytest.mark.slow
@pytest.mark.usefixtures("_arm")
@pytest.mark.parametrize("core", CORES[:4])
@pytest.mark.parametrize("bits", [2, 8])
def test_the_keyword_spotter_takes_fewer_instructions_than_cmsis_nn(core, bits):
    graph = graphs.keyword_spotter(bits)
    build, memory = measure(graph, core), c.footprint(graph)
    share = 0.5 if bits == 2 and core in CORES[:2] else 1
    assert graph.macs / 16 < build.instructions < share * 1e6 * CMSIS_NN["kws"][CORES.index(core)]
    assert build.ram == memory.arena_bytes + memory.io_bytes + build.stack
    fit = check_fit(graph, 1 << 20, 1 << 20)
    assert 0 < build.stack < fit["ram"].allowance
    beyond = build.code + build.constants - fit["flash"].needed
    assert fit["flash"].allowance / 3 < beyond < fit["flash"].allowance


@pytest.mark.slow
@pytest.mark.usefixtures("_arm")
def test_the_users_flags_do_not_slow_it():
    graph = graphs.small_cnn()
    layers = layer_instructions(graph)
    assert len(layers) == 3 and graph.macs / 2 < sum(layers) < 1.4 * graph.macs
    for flags in ("-O0", "-Os -ffreestanding", "-Og -mno-unaligned-access"):
        assert measure(graph, flags=flags).instructions < 1.2 * sum(layers), flags


@pytest.mark.slow
@pytest.mark.usefixtures("_arm")
def test_os_keeps_no_registers_from_the_cortex_m0():
    graph = graphs.small_cnn()
    assert measure(graph, "cortex-m0plus", "-Os").instructions < 2.6 * graph.macs


@pytest.mark.parametrize("network", [graphs.small_cnn, graphs.keyword_spotter])
@pytest.mark.parametrize("bits", range(1, 9))
def test_weights_take_their_bits(network, bits):
    graph = network(bits)
    assert graph.weight_bits <= 8 * c.footprint(graph).weight_bytes <= 1.03 * graph.weight_bits


def test_the_arena_holds_neither_sums_nor_pixels_before_their_pool():
    layers = layers_of(Model(graphs.small_cnn()))
    assert [layer.live_bytes - layer.scratch_bytes for layer in layers] == [2048, 2048 + 512, 512]
    assert max(layer.scratch_bytes for layer in layers) < 3000


@pytest.mark.parametrize(
    ("lo", "hi", "bits"),
    [(0, 16, 8), (0, 15, 4), (-8, 7, 4), (0, 4, 4), (0, 3, 2), (-2, 1, 2), (-1, 0, 2), (0, 1, 1)],
)
def test_narrow_activations_are_packed(lo, hi, bits):
    net = graphs.Net()
    x = net.rescale(net.input((16, 16, 8), 0, 255), lo, hi)
    assert c.footprint(net.finish(net.rescale(x))).arena_bytes == 256 * bits


@pytest.mark.parametrize(
    "network", [partial(graphs.keyword_spotter, 2), graphs.narrow_cnn, graphs.odd_channels]
)
def test_four_bit_activations_take_under_two_thirds_of_the_arena(network):
    narrow, wide = (c.footprint(network(hi)).arena_bytes for hi in (15, 255))
    assert narrow <= 0.65 * wide


def test_only_the_layers_at_the_peak_of_a_packed_model_take_more_passes():
    def passes(hi):
        return [layer.struct["row_bytes"] for layer in Model(graphs.narrow_cnn(hi)).layers.values()]

    usual, packed = passes(255), passes(3)
    assert usual[:3] == [28, 72, 180]
    assert packed[2] < 180 and packed[0] == 28


@pytest.mark.slow
@pytest.mark.usefixtures("_arm")
def test_packing_and_twelve_bit_weights_are_no_cliffs():
    usual = measure(graphs.odd_channels(), "cortex-m55").instructions
    assert measure(graphs.odd_channels(15), "cortex-m55").instructions < 1.5 * usual
    byte, half = (measure(graphs.narrow_cnn(bits=bits)).instructions for bits in (8, 12))
    assert half < 1.4 * byte


def named_layers():
    net = graphs.Net()
    x = net.input((16, 16, 4), 0, 255)
    for name, out, options in (
        ("widen", 32, {}),
        ("fat", 64, {}),
        ("heavy", 8, {"kernel": (9, 9)}),
    ):
        x = net.rescale(net.add(name, op_cases.conv(net.random, x, out, **options), x))
    return net.finish(x)


def test_a_budget_names_the_layer_at_fault():
    graph = named_layers()
    memory = c.footprint(graph)
    ram, flash = memory.arena_bytes + memory.io_bytes, memory.weight_bytes + memory.constant_bytes
    with pytest.raises(VecQError, match=r"RAM, 1 more .* 'fat': 24,576 bytes of activations"):
        check_fit(graph, ram - 1, flash)
    with pytest.raises(VecQError, match=r"flash before any code, 1 more .* 'heavy' takes most"):
        check_fit(graph, ram, flash - 1)
    with pytest.raises(VecQError, match=r"alone take 1,536.* large: 'heavy', 'widen'.* flash"):
        check_fit(graph, 1000, 1000)
    assert all("leaves 0 bytes" in fit.warning for fit in check_fit(graph, ram, flash).values())
    (roomy,) = check_fit(graph, flash=1 << 16).values()
    assert (roomy.needed, roomy.largest_layer, roomy.warning) == (flash, "heavy", None)


def test_sizes_are_read_as_data_sheets_write_them():
    texts = ("4096", "4_096", "4K", "4 kB", "4KiB", "4096B", " 0.00390625M")
    assert {parse_bytes(text, "--ram") for text in texts} == {4096}
    for text in ("", "0", "-4", "K", "4X", "1e3", "nan", "4,096", "9" * 400):
        with pytest.raises(VecQError, match="--ram takes a number of bytes"):
            parse_bytes(text, "--ram")


@pytest.mark.parametrize("seed", range(8))
def test_arenas_of_random_branching_networks_are_tight(seed):
    net = graphs.Net(seed)
    x = net.input((32, 32, 3), 0, 255)
    for _ in range(12):
        width = int(net.random.integers(4, 40))
        match net.random.integers(3):
            case 0:
                x = net.unit(x, width, stride=(net.random.integers(1, 3).item(),) * 2)
            case 1:
                y = net.unit(net.unit(x, 3 * width), x.channels, **op_cases.SAME)
                x = net.rescale(net.op(ir.Add(op_cases.ones(x), op_cases.ones(x)), x, y))
            case 2:
                x = net.op(ir.Concat(), net.unit(x, width), net.unit(x, width, **op_cases.SAME))
    memory = c.footprint(net.finish(net.conv(x, 2)))
    assert memory.live_bytes <= memory.arena_bytes <= 1.1 * memory.live_bytes


def test_a_table_after_a_rescale_keeps_its_input_out_of_the_arena():
    net = graphs.Net()
    x = net.rescale(net.conv(net.input((8, 8, 3), 0, 255), 8), -256, 255)
    y = net.op(ir.Table(net.random.integers(0, 256, (1, 512))), x)
    (layer,) = layers_of(Model(net.finish(y)))
    assert layer.live_bytes == layer.scratch_bytes and layer.constant_bytes > 512


def test_sums_with_24_bit_factors_are_narrowed_without_changing_a_code():
    graph = graphs.side_by_side(graphs.wide_sums)
    narrow = narrow_sums(graph)
    assert all(node.output.bits > 32 for node in graph.nodes if isinstance(node.op, ir.Add))
    assert all(node.output.bits < 32 for node in narrow.nodes)
    pairs = np.resize(np.mgrid[-128:128, 0:256].reshape(2, -1).T, (683 * 96, 2))
    codes = [pairs[:, i].reshape(-1, 2, 8, 6) for i in (0, 1)]
    for ours, expected in zip(*(FastSimulator(g)(codes) for g in (narrow, graph)), strict=True):
        assert np.array_equal(ours, expected) and len(np.unique(ours)) > 100
