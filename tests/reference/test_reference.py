"""The reference against the tests' oracle, with which it shares no code, and on known values."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from tests.compiler.cases import PITFALLS
from tests.oracle import Net
from vecq_hw.errors import UnsupportedError
from vecq_hw.reference import FLOAT64, Reference


def reference_of(net, *outputs):
    return Reference(net.model(*outputs).SerializeToString())


@pytest.mark.parametrize("name", [name for name, case in PITFALLS.items() if not case.input_format])
def test_it_gives_the_oracles_values(name):
    case = PITFALLS[name]
    found = Reference(case.model.SerializeToString()).run(case.inputs)
    for output, right in case.expected.items():
        np.testing.assert_allclose(found[output], right, 1e-10, 1e-12 * np.abs(right).max())


def test_a_value_that_float64_takes_for_a_tie():
    net = Net()
    x = net.quant(net.input([[1, 5]]), 0.5, 8)
    y = net.quant(net.Add(net.Add(x, 1.5), 1e-30), 1)
    seen = []
    found = reference_of(net, y).run(net.inputs, hook=seen.append)
    assert found[y.name].tolist() == [[3, 7]]  # ties to even would give 2 and 6
    assert seen[1].settled == 2


@pytest.mark.parametrize("function", ["Sigmoid", "Softplus", "HardSwish", "Elu", "Exp", "Softsign"])
def test_float64_keeps_to_its_bounds(function):
    net = Net()
    y = net.batch_norm(net.conv(net.codes(3, 5, 5), 2, pads=[1] * 4))
    y = net.conv(net.AveragePool(net.node(function, y), kernel_shape=[2, 2]), 2, (2, 2))
    value = reference_of(net, y).evaluate(net.inputs)[y.name]
    exact = value.exact(np.arange(value.floats.size)).values
    errors = [float(abs(Fraction(a) - b)) for a, b in zip(value.floats.flat, exact, strict=True)]
    bound = np.broadcast_to(value.bounds(FLOAT64).error, value.shape).ravel()
    assert max(errors) > 0 and (errors <= bound).all()
    assert bound.max() < 1e-9 * np.abs(value.floats).max()


def test_an_unknown_operator_runs_in_float32_alone():
    net = Net(opset=17)
    x = net.codes(6)
    y = net.MeanVarianceNormalization(x, axes=[1], name="norm", like=x)
    reference = reference_of(net, y)
    np.testing.assert_allclose(reference.run(net.inputs, float32=True)[y.name][2:].std(1), 1, 1e-4)
    with pytest.raises(UnsupportedError, match=r"'norm'.*unverified"):
        reference.run(net.inputs)


def test_it_loads_neither_the_compiler_nor_qonnx():
    program = "import sys, vecq_hw.reference; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"vecq_hw.compiler", "vecq_hw.ir", "vecq_hw.sim", "qonnx", "torch"} & set(loaded)
