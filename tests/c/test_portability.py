"""Generated C under other compilers, word sizes and byte orders."""

import re
from dataclasses import replace
from pathlib import Path

import pytest

from tests import op_cases
from tests.c import graphs
from tests.c.graphs import WARNINGS
from tests.c.test_project import run, succeed
from vecq_hw import ir
from vecq_hw._files import write_files
from vecq_hw.backends import c

pytestmark = pytest.mark.slow


def mixed_network():
    """Every fast kernel once, small enough for the RAM of an AVR."""
    net = graphs.Net()
    x = net.unit(net.input((6, 5, 3), -128, 127), 8, 3, pad_value=4, **op_cases.SAME)
    y = net.unit(x, 8, 4, lo=-8, hi=7, groups=8, **op_cases.SAME)
    x = net.rescale(net.op(ir.Add(op_cases.ones(x), 9 * op_cases.ones(x)), x, y), -999, 999)
    x = net.op(graphs.MAX_2X2, net.unit(x, 6, 2, hi=3))
    return net.finish(net.dense(net.unit(net.unit(x, 5, 13), 4, 8), 5, 1), net.dense(x, 3, 16))


def write(folder, graph, **more):
    write_files(folder, c.render(graph, vectors=op_cases.input_codes(graph, 4)) | more)


def clang(folder, flags):
    libc = Path(succeed(folder, "arm-none-eabi-gcc", "-print-file-name=libc.a").strip())
    include = f"--target=arm-none-eabi -isystem {libc.parent.parent / 'include'} -fshort-enums"
    succeed(folder, "clang", *f"{include} -std=c99 {WARNINGS} {flags} -c model.c".split())
    return folder / "model.o"


@pytest.mark.parametrize(
    ("core", "flags"),
    [
        ("cortex-m0plus", "-O2"),
        ("cortex-m4", "-O0"),
        ("cortex-m4", "-O2 -U__GNUC__ -Wno-unused"),  # as a compiler without GNU extensions
        ("cortex-m55", "-O2 -mfloat-abi=hard"),
    ],
)
def test_clang_on_a_core(tmp_path, core, flags):
    write(tmp_path, mixed_network())
    clang(tmp_path, f"-mcpu={core} {flags}").rename(tmp_path / f"model-{core}.o")
    printed = succeed(tmp_path, "make", core)
    assert "PASS" in printed and "-c model.c" not in printed
    if "__GNUC__" in flags:
        assert "smlad" in succeed(tmp_path, "arm-none-eabi-objdump", "-d", f"model-{core}.o")


def test_builds_that_leave_the_assembly_few_registers_or_instructions(tmp_path):
    write(tmp_path, mixed_network())
    clang(tmp_path, "-mcpu=arm1176jzf-s -mthumb -O1")
    debug = "-mcpu=cortex-m55 -mthumb -mfloat-abi=hard -O0 -DVQ_OWN_FLAGS -c model.c"
    succeed(tmp_path, "arm-none-eabi-gcc", *debug.split())


@pytest.mark.parametrize(
    ("compiler", "remarks"), [("gcc", "-fopt-info-vec"), ("clang", "-Rpass=loop-vectorize")]
)
def test_the_portable_kernels_vectorize_on_a_pc(tmp_path, compiler, remarks):
    write(tmp_path, mixed_network())
    flags = f"-std=c99 -O2 {WARNINGS} {remarks} -DVQ_KERNELS=VQ_PORTABLE -o bench"
    built = run(tmp_path, compiler, *flags.split(), "model.c", "model_bench.c")
    lines = (tmp_path / "kernels/vq_loops.h").read_text().splitlines()
    products = 1 + lines.index("    for (ptrdiff_t i = 0; i < count; i++) {")
    assert re.search(rf"vq_loops.h:{products}:.*vectorized", built.stderr), built.stderr
    assert "PASS" in succeed(tmp_path, str(tmp_path / "bench"))


WITHOUT_A_LIBRARY = """
#include <stddef.h>
void *memset(void *p, int v, size_t n) { while (n--) ((volatile char *)p)[n] = v; return p; }
int printf(const char *text, ...) { return 0; }
int main(void);
void _start(void) {
    register int status __asm__("r0") = main(), call __asm__("r7") = 1;
    __asm__ volatile("svc 0" : : "r"(status), "r"(call));
}
"""


def test_a_big_endian_processor(tmp_path):
    write(tmp_path, mixed_network(), **{"start.c": WITHOUT_A_LIBRARY})
    flags = "-mbig-endian -mcpu=cortex-a15 -marm -O1 -nostdlib -ffreestanding -o bench"
    succeed(tmp_path, "arm-none-eabi-gcc", *flags.split(), "start.c", "model.c", "model_bench.c")
    succeed(tmp_path, "qemu-armeb", "bench")


ON_AN_AVR = """
#include <avr/io.h>
#include <avr/sleep.h>
#define main bench
#include "model_bench.c"
#undef main
static int put(char c, FILE *file) { while (!(UCSR0A & 1 << UDRE0)); UDR0 = c; return 0; }
static FILE out = FDEV_SETUP_STREAM(put, NULL, _FDEV_SETUP_WRITE);
int main(void) {
    UCSR0B = 1 << TXEN0;
    stdout = &out;
    bench();
#if MODEL_INPUT0_SIZE < 100
    float values[MODEL_INPUT0_SIZE] = {0.5f, 1.5f, -2.5f, 3.49f};
    model_input0_code codes[MODEL_INPUT0_SIZE];
    model_encode_input0(values, codes);
    printf("codes %d %d %d %d\\n", codes[0], codes[1], codes[2], codes[3]);
#endif
    sleep_enable();
    sleep_cpu();
}
"""


def on_an_avr(folder, graph, kernels):
    write(folder, graph, **{"main.c": ON_AN_AVR})
    flags = f"-mmcu=atmega1284p -std=gnu99 -Os -DVQ_KERNELS=VQ_{kernels} -o bench"
    succeed(folder, "avr-gcc", *flags.split(), "main.c", "model.c", "model_edges.c", "-lm")
    done = run(folder, "timeout", "100", "simavr", "-m", "atmega1284p", "-f", "16000000", "bench")
    return done.stdout + done.stderr


@pytest.mark.parametrize("kernels", ["PLAIN", "PORTABLE"])
def test_more_bits_of_weights_than_a_16_bit_index_counts(tmp_path, kernels):
    net = graphs.Net()
    graph = net.finish(net.conv(net.input((1, 1, 512), 0, 255), 36, 4))
    assert "PASS: 0" in on_an_avr(tmp_path, graph, kernels)


def test_every_fast_kernel_and_the_float_helpers_on_an_avr(tmp_path):
    graph = mixed_network()
    edge = replace(graph.input_edges[0], rounding="ROUND")
    printed = on_an_avr(tmp_path, replace(graph, input_edges=(edge,)), "PORTABLE")
    assert "PASS: 0" in printed and "codes 0 2 -2 3" in printed
