"""No synthesizer runs here, so the code is held to the rules of AMD's UG1399 and UG1448."""

import re

import numpy as np
import pytest

from tests.hardware import designs
from tests.hls.projects import run
from tests.op_cases import CASES, joined
from tests.support import ROOT, need_tool
from vecq_hw.backends import hls
from vecq_hw.hardware import make_plan

KERNELS = sorted((ROOT / "hls_templates" / "vecq").glob("*.hpp"))
FUNCTION = re.compile(r"^\w[\w<>, ]* (\w+)\(([^{;]*)\) \{\n(.*?)^\}", re.M | re.S)
PRAGMAS = (
    r"INLINE( off)?|UNROLL|DATAFLOW|PIPELINE (II=1 style=flp|off)",
    r"STREAM variable=\w+ depth=[1-9]\d*",
    r"INTERFACE (axis port=\w+|ap_ctrl_none port=return)",
    r"ARRAY_(PARTITION|RESHAPE) variable=\w+ type=complete( dim=1)?",
    r"AGGREGATE variable=\w+ compact=bit|RESET variable=\w+",
    r"BIND_STORAGE variable=\w+ type=(rom_1p|ram_s2p|fifo) impl=(lutram|bram|uram)",
    r"BIND_OP variable=\w+ op=mul impl=(fabric|dsp)",
    r"DEPENDENCE variable=\w+ type=inter direction=RAW distance=\w+ dependent=true",
)


@pytest.fixture(scope="module")
def files():
    return hls.render(joined(CASES))


@pytest.fixture(scope="module")
def synthesized(files):
    """What Vitis reads, without comments."""
    names = [name for name in files if name.startswith(("vecq/", "model_"))]
    return {name: re.sub(r"//.*", "", files[name]) for name in names}


def functions(text):
    """The name, signature and body of each function at file scope."""
    return FUNCTION.findall(text)


def test_dataflow_regions_are_canonical(synthesized):
    everything = functions("".join(synthesized.values()))
    returning_nothing = set(re.findall(r"\bvoid (\w+)\(", "".join(synthesized.values())))
    regions = [f for f in everything if "#pragma HLS DATAFLOW" in f[2]]
    assert len(regions) == 3  # the top, and the step of two loops
    for _, signature, body in regions:
        uses = dict.fromkeys(re.findall(r'^  vecq::Stream<.*> (\w+)\("\1"\);$', body, re.M), 0)
        assert re.findall(r"STREAM variable=(\w+)", body) == list(uses)
        ports = re.findall(r"&\s?(\w+)", signature)
        for line in body.splitlines():
            if line and not line.startswith(("#pragma", "  vecq::Stream<")):
                call = re.fullmatch(r"  (?:vecq::)?(\w+)(?:<\w+>)?\(([\w, ]+)\);", line)
                assert call and call[1] in returning_nothing, line
                arguments = call[2].split(", ")
                streams = [a for a in arguments if a in uses]
                # Inputs come first and have been written; outputs follow and are new.
                assert [uses[s] for s in streams] == sorted(map(uses.get, streams), reverse=True)
                for stream in streams:
                    uses[stream] += 1
                for port in set(arguments) & set(ports):
                    ports.remove(port)
        assert set(uses.values()) == {2} and not ports


def test_each_kernel_is_one_loop_at_one_step_a_cycle(synthesized):
    library = "".join(text for name, text in synthesized.items() if name.startswith("vecq/"))
    kernels = {name: body for name, _, body in functions(library) if "INLINE off" in body}
    assert set(re.findall(r"vecq::([a-z_]+)[<(]", synthesized["model_top.cpp"])) <= set(kernels)
    assert "for (" not in FUNCTION.sub("", library)
    for name, _, body in functions(library):
        after_loops = re.findall(r"for \(.*\{\n(.*)", body)
        if name in kernels:
            assert after_loops.pop(0) == "#pragma HLS PIPELINE II=1 style=flp", name
        if name != "mask_for":  # only ever evaluated by the compiler
            assert set(after_loops) <= {"#pragma HLS UNROLL"} and "while" not in body, name


def test_pragmas_are_known_and_name_real_variables(synthesized):
    for text in synthesized.values():
        for pragma in re.findall(r"#pragma (?!GCC diagnostic)(.*)", text):
            assert re.fullmatch(f"HLS ({'|'.join(PRAGMAS)})", pragma), pragma
        for _, signature, body in functions(text):
            names = set(re.findall(r"\w+", signature + re.sub(r"#pragma.*", "", body)))
            assert set(re.findall(r"(?:variable|port|distance)=(\w+)", body)) <= names | {"return"}


def test_no_heap_floats_or_recursion(synthesized):
    for name, text in synthesized.items():
        banned = r"\b(new|delete|malloc|float|double|virtual|throw|vector|string)\b|\d\.\d"
        assert not re.search(banned, text), name
        for function, _, body in functions(text):
            assert not re.search(rf"\b{function}[<(]", body), function


def test_axis_words_are_whole_bytes_and_only_on_the_top(synthesized):
    before, top = synthesized["model_top.cpp"].split("void model_top(")
    signature, body = top.split("{", 1)
    widths = [int(bits) for bits in re.findall(r"ap_axiu<(\d+), 0, 0, 0>>&", signature)]
    assert len(widths) == body.count("INTERFACE axis") > 90 and "ap_axiu" not in before + body
    assert all(bits in (8, 16, 32, 64, 128, 256, 512, 1024) for bits in widths)


def test_no_constant_is_over_64_bits_and_no_sum_over_128(synthesized):
    text = "".join(synthesized.values())
    assert max(map(int, re.findall(r"(?:Beat<ap_u?int|igned|Constant)<(\d+)>", text))) <= 64
    assert max(map(int, re.findall(r"int<(\d+)>", text))) <= 128
    assert max(map(len, re.findall(r"0x(\w+)", text))) <= 16


@pytest.mark.parametrize("bits", [1, 2, 3])
def test_declared_weight_memories_have_k_bits_a_weight(bits):
    weights = hls.render(designs.dense(784, 512, bits))["model_weights.hpp"]
    pieces = re.findall(r"UnsignedConstant<(\d+)> t1_weights\d*\[(\d+)\]\[(\d+)\]", weights)
    word, banks, depth = np.array(pieces, int).T
    assert weights.count("0x") == (banks * depth).sum() and "ap_" not in weights
    assert all(words.bit_count() == 1 for words in map(int, depth[:-1]))
    spare = word[0] * depth.sum()  # the last bank need not be full
    assert 784 * 512 * bits <= (word * banks * depth).sum() <= 1.02 * 784 * 512 * bits + spare


def test_every_product_and_memory_is_bound(synthesized):
    top, library = synthesized["model_top.cpp"], functions("".join(synthesized.values()))
    for name in re.findall(r" (t\d+_(?:weights|level)\d*)\[", synthesized["model_weights.hpp"]):
        assert f"BIND_STORAGE variable={name} type=rom_1p" in top
    for name, depth in re.findall(r"STREAM variable=(\w+) depth=(\d+)", top):
        assert (f"BIND_STORAGE variable={name} type=fifo" in top) == (int(depth) > 2)
    for name, _, body in library:
        assert not re.search(r"modular<\w+>\([^;]*?\) \* modular", body), name
        for buffer in re.findall(r"static Beat<.*?> (\w+)\[", body) * (not name.endswith("_scan")):
            assert f"place({buffer}, " in body
            assert buffer == "matrix" or f"DEPENDENCE variable={buffer} " in body


@pytest.mark.parametrize(("bits", "where"), [(2, "InLuts"), (8, "InDsps")])
def test_products_are_bound_as_the_estimate_counts_them(bits, where):
    plan = make_plan(designs.dense(24, 8, bits))
    assert f"Products = vecq::{where};" in hls.render(plan.graph, plan=plan)["model_config.hpp"]
    assert (plan.resources.dsps > 0) == (where == "InDsps")


def test_accumulators_have_their_proven_width():
    top = hls.render(CASES["sum_above_2_24"]())["model_top.cpp"]
    assert re.search(r"Stream<ap_int<29>, \d+> t1_out", top)  # 4096 * 255 * 255 < 2^28


@pytest.mark.slow
def test_each_header_compiles_alone():
    flags = ["-std=c++14", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Wno-unknown-pragmas"]
    flags += ["-fsyntax-only", "-isystem", hls.engine.vendor_headers()]
    done = run([need_tool("clang++"), *flags, *KERNELS], ROOT)
    assert (done.returncode, done.stdout) == (0, "")
