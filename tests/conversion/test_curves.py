"""Smooth activations share their constants among channels, and stay close to the float curve."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import vecq_hw
from vecq_hw.backends.c import footprint
from vecq_hw.nn.curves import VecQCurve
from vecq_hw.verify import verify

WIDTH = 40


def network(activation, spread=1.0):
    """`spread` is the ratio between the sizes of the first layer's channels."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(1, WIDTH, 3, 2), nn.BatchNorm2d(WIDTH, momentum=None), activation,
        nn.Conv2d(WIDTH, WIDTH, 3, groups=WIDTH), nn.Flatten(), nn.Linear(WIDTH, 4),
    )  # fmt: skip
    x = torch.randn(128, 1, 7, 7)
    model(x)
    gains = torch.logspace(0, -1, WIDTH, base=spread)
    model[1].weight.data *= gains
    model[3].weight.data /= gains.view(-1, 1, 1, 1)
    return model.eval(), x


class Spelled(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("activation", "bits", "spread", "error"),
    [
        (nn.Hardswish(inplace=True), 8, 1, 0.04),
        (Spelled(lambda x: x.tanh()), 6, 1, 0.06),
        (nn.SiLU(), 8, 100, 0.04),
        (Spelled(lambda x: functional.elu(x, alpha=1.5)), 12, 1, 0.003),
        (nn.GELU(), 16, 1, 0.0005),
        (nn.Sigmoid(), 16, 1, 0.0005),
    ],
    ids=["hardswish", "tanh", "uneven silu", "elu", "gelu", "sigmoid"],
)
def test_a_curve_takes_under_64_bytes_per_channel(activation, bits, spread, error, tmp_path):
    model, x = network(activation, spread)
    qmodel = vecq_hw.quantize(model, x[:1], max(8, bits), bits, calibration=x)
    vecq_hw.export_qonnx(qmodel, x[:1], tmp_path / "m.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "m.onnx")
    assert not graph.inexact and verify(graph, x[:8].numpy(), model=qmodel)
    assert footprint(graph).constant_bytes < 64 * 2 * WIDTH
    wanted = model(x).detach()
    got = torch.from_numpy(vecq_hw.simulate(graph, x.numpy()))
    assert (got - wanted).norm() < error * (wanted - wanted.mean(0)).norm()


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "engine", "error"), [(8, "numpy", 0.03), (12, "c", 0.006)])
def test_a_narrow_network_takes_smaller_tables_and_no_wide_buffers(bits, engine, error, tmp_path):
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(2, 6, 3), nn.GELU(), nn.Conv2d(6, 14, 3, 2), nn.GELU(),
        nn.Flatten(), nn.Linear(14 * 49, 4),
    ).eval()  # fmt: skip
    x = torch.randn(32, 2, 18, 18)
    qmodel = vecq_hw.quantize(model, x[:1], 8, bits, calibration=x)
    vecq_hw.export_qonnx(qmodel, x[:1], tmp_path / "m.onnx")
    graph = vecq_hw.compile_qonnx(tmp_path / "m.onnx")
    assert verify(graph, x[:4].numpy(), engine=engine)
    sizes = footprint(graph)
    assert sizes.constant_bytes < 64 * (6 + 14) and sizes.arena_bytes < 4 * 6 * 16 * 16 + 1024
    wanted = model(x).detach()
    got = torch.from_numpy(vecq_hw.simulate(graph, x.numpy()))
    assert (got - wanted).norm() < error * (wanted - wanted.mean(0)).norm()


@pytest.mark.parametrize(("widths", "knots"), [((16, 8), 128), ((8, 8), 64), ((16, 32), 256)])
def test_dense_layers_size_their_curves_and_the_last_function_does_not_count(widths, knots):
    a, b = widths
    model = nn.Sequential(
        nn.Linear(4, a), nn.Tanh(), nn.Linear(a, b), nn.Tanh(), nn.Linear(b, 1), nn.Sigmoid()
    )
    qmodel = vecq_hw.quantize(model, torch.randn(1, 4), 8, 12, trial=False)
    assert [2**m.knot.grid.bits for m in qmodel.modules() if isinstance(m, VecQCurve)] == [
        knots
    ] * 2


def test_an_override_keeps_the_curve_on_the_sums():
    model, x = network(nn.SiLU())
    kept = vecq_hw.quantize(model, x[:1], overrides={"2.input": {"act_bits": None}})
    shared = vecq_hw.quantize(model, x[:1])
    counts = [sum(isinstance(m, VecQCurve) for m in q.modules()) for q in (kept, shared)]
    assert counts == [0, 1]


def test_a_state_dict_brings_the_wide_form_with_it():
    model, x = network(nn.SiLU(), spread=100)
    fitted = vecq_hw.quantize(model, x[:1], 8, calibration=x).eval()
    fresh = vecq_hw.quantize(model, x[:1], 8, per_channel=True).eval()
    fresh.load_state_dict(fitted.state_dict())
    assert torch.equal(fresh(x), fitted(x)) and torch.equal(copy.deepcopy(fitted)(x), fitted(x))
    assert [m.quantizer.bits for m in fresh.modules() if isinstance(m, VecQCurve)] == [16]


@pytest.mark.parametrize("bits", [9, 16])
def test_the_gradient_is_the_slope_of_the_curve(bits):
    x = torch.linspace(-4, 4, 999, requires_grad=True)
    VecQCurve(torch.tanh, bits, [])(x).sum().backward()
    assert torch.allclose(x.grad, 1 - x.detach().tanh() ** 2, atol=0.02)
