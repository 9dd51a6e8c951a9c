"""The chains of quantized steps, against the formulas in float64."""

import numpy as np
import pytest
import torch

from vecq_hw.nn.norms import VecQGroupNorm, VecQNorm, VecQUnitLength
from vecq_hw.nn.softmax import Extra, VecQSoftmax


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def run(layer, *arrays):
    """In training mode, so that the range is that of the batch."""
    tensors = (torch.tensor(x, dtype=None if x.dtype == bool else torch.float32) for x in arrays)
    return layer(*tensors).double().numpy()


def row_errors(found, right):
    return np.linalg.norm(found - right, axis=-1) / np.linalg.norm(right, axis=-1)


def softmax(x):
    powers = np.exp(x - x.max(-1, keepdims=True))
    return powers / powers.sum(-1, keepdims=True)


@pytest.mark.parametrize(("bits", "error"), [(4, 0.02), (8, 0.02), (16, 0.003)])
@pytest.mark.parametrize("size", [1e-4, 1, 1e4])
@pytest.mark.parametrize("centred", [True, False])
def test_a_norm_holds_for_rows_of_very_different_size(centred, size, bits, error):
    x = (normal(200, 48) + 1) * np.geomspace(size / 16, size, 200)[:, None]
    deviations = x - x.mean(1, keepdims=True) * centred
    right = deviations / np.sqrt((deviations**2).mean(1, keepdims=True) + 1e-5)
    assert row_errors(run(VecQNorm([-1], 1e-5, bits, centred), x), right).max() < error


@pytest.mark.parametrize("eps", [0, 1e-5])
def test_constant_rows_give_zero_and_a_finite_gradient(eps):
    x = torch.tensor([[0.0] * 4, [3.0] * 4, [1, 2, 3, 4]], requires_grad=True)
    y = VecQNorm([-1], eps, 8)(x)
    (y * torch.arange(4)).square().sum().backward()
    assert not y[:2].any() and x.grad.isfinite().all()


def test_groups_are_runs_of_channels():
    x = normal(3, 6, 5) * np.arange(1, 7)[:, None]
    groups = x.reshape(3, 2, 15)
    right = (groups - groups.mean(2, keepdims=True)) / groups.std(2, keepdims=True)
    found = VecQGroupNorm(1, True, 0, 8)(torch.tensor(x).float(), groups=2)
    assert row_errors(found.numpy().reshape(3, 2, 15), right).max() < 0.01


def test_unit_length_has_a_floor_and_no_sum_with_eps():
    x = np.array([[3, 4.0], [0.3, 0.4], [0.6, 0.8]])
    found = run(VecQUnitLength([1], 1, 8), x)
    np.testing.assert_allclose(found, [[0.6, 0.8], [0.3, 0.4], [0.6, 0.8]], 0.01)


@pytest.mark.parametrize(("bits", "error"), [(8, 0.025), (12, 0.007)])
@pytest.mark.parametrize("length", [1, 7, 2000])
def test_softmax_holds_for_flat_and_for_peaked_rows(length, bits, error):
    x = normal(50, length) * np.geomspace(0.01, 30, 50)[:, None] + 100 * normal(50, 1)
    assert row_errors(run(VecQSoftmax(-1, bits), x), softmax(x)).max() < error


def test_log_softmax_reaches_far_below_the_largest():
    x = normal(20, 9) * 40
    np.testing.assert_allclose(run(VecQSoftmax(1, 8, log=True), x), np.log(softmax(x)), atol=0.03)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("hides", [True, False])
def test_a_mask_hides_even_the_largest_logit(hides, constant):
    x, hidden = normal(6, 6) * 30, np.triu(np.ones((6, 6), bool), 1)
    term = np.where(hidden, -np.inf, 0)
    found = run(VecQSoftmax(1, 8, extras=[Extra(hides, constant)]), x, hidden if hides else term)
    np.testing.assert_allclose(found, softmax(x + term), 0.025, 2e-7)


@pytest.mark.parametrize("name", ["norm", "softmax"])
def test_the_gradient_is_that_of_the_formula(name):
    layer, formula = {
        "norm": (VecQNorm([-1], 1e-5, 8), lambda x: torch.layer_norm(x, [12])),
        "softmax": (VecQSoftmax(-1, 8), lambda x: x.softmax(-1)),
    }[name]
    x, direction = torch.tensor(normal(2, 30, 12)).float()
    x.requires_grad_()
    found, right = (torch.autograd.grad(f(x), x, direction)[0] for f in (layer, formula))
    assert (found - right).norm() < 0.02 * right.norm()
