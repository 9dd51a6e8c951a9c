import numpy as np
import pytest

import vecq_hw
from tests.boards import devices
from tests.op_cases import conv, ones
from vecq_hw import ir


def many_ports():
    """Codes of 1 to 8 bytes with both signs, inputs that must flow together, and one unread."""
    builder, random = ir.Builder(), np.random.default_rng(0)
    a, b = builder.input((3, 1, 3), -128, 127), builder.input((3, 1, 3), 0, 65535)
    builder.input((1, 1, 5), 0, 3)
    wide = builder.input((1, 1, 1), -(2**40), 2**40)
    total = builder.add("add", ir.Add(ones(a), ones(b)), a, b)
    first_row = builder.add("conv", conv(random, a, 5, stride=(3, 1)), a)
    return builder.finish(total, first_row, a, wide)


@pytest.fixture(scope="session")
def ports_graph():
    return many_ports()


@pytest.fixture(scope="session")
def ports_firmware(ports_graph, tmp_path_factory):
    folder = tmp_path_factory.mktemp("firmware")
    vecq_hw.generate(ports_graph, "c", folder)
    return devices.native_firmware(folder)


@pytest.fixture(scope="session")
def demo_graph(demo_folder):
    return vecq_hw.compile_qonnx(demo_folder / "model.onnx")
