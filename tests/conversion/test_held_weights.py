"""Weights in buffers and parametrizations, and what only training does, survive `quantize`."""

import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import parametrizations, prune

from tests.conversion.trained import in_integers, relative_error
from tests.quant.networks import Net, built, conv, images
from vecq_hw import VecQError, calibrate, quantize
from vecq_hw.quant import quantized_layers

X = images(8)
FINE = {"weight_bits": 12, "act_bits": 12, "lambda_": "search"}
WRAPPERS = {
    "weight norm": parametrizations.weight_norm,
    "old weight norm": nn.utils.weight_norm,
    "spectral norm": parametrizations.spectral_norm,
    "old spectral norm": nn.utils.spectral_norm,
    "orthogonal": parametrizations.orthogonal,
    "pruned": lambda layer: prune.l1_unstructured(layer, "weight", 0.5),
}


def trained(model, steps=3):
    optimizer = torch.optim.Adam(model.train().parameters(), 0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        (model(X) - 1).square().mean().backward()
        optimizer.step()
    return model.eval()


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("act_bits", [12, None])
@pytest.mark.parametrize("kind", WRAPPERS)
def test_computed_weights_are_quantized_and_the_original_keeps_its_own(kind, act_bits):
    model = trained(built(lambda: nn.Sequential(WRAPPERS[kind](conv()), nn.ReLU(), conv(4))), 1)
    wanted, keys = model(X), list(model.state_dict())
    qmodel = quantize(model, X, **FINE | {"act_bits": act_bits})
    assert list(quantized_layers(qmodel)) == ["0", "2"]
    assert relative_error(qmodel(X), wanted) < 0.01
    assert torch.equal(model(X), wanted) and list(model.state_dict()) == keys


def masked(m, x):
    return F.conv2d(x, m.weight * m.mask)


def masked_in_place(m, x):
    m.weight.data *= m.mask
    return F.conv2d(x, m.weight)


@pytest.mark.parametrize("forward", [masked, masked_in_place, None])
def test_a_mask_holds_through_training(forward):
    torch.manual_seed(0)
    mask = (torch.rand(4, 3, 3, 3) < 0.6).float()
    model = Net(forward, weight=nn.Parameter(torch.randn(4, 3, 3, 3)), mask=nn.Buffer(mask))
    model = model if forward else prune.custom_from_mask(conv(), "weight", mask)
    qmodel = quantize(model, X, 8)
    (layer,) = quantized_layers(qmodel).values()
    before = layer.weight.clone()
    trained(qmodel)
    assert not layer.module.quant_weight().value[mask == 0].any()
    assert (layer.weight != before)[mask == 1].all()


def test_a_fixed_filter_deploys_stays_fixed_and_takes_an_override(tmp_path):
    edge = torch.tensor([1.0, 2, 1]).outer(torch.tensor([1.0, 0, -1])).repeat(3, 1, 1, 1)
    layers = {"edge": nn.Buffer(edge), "conv": conv()}
    model = built(lambda: Net(lambda m, x: m.conv(F.conv2d(x, m.edge, groups=3)), **layers))
    qmodel = trained(quantize(model, X, 2, overrides={"edge": 8}))
    fixed = quantized_layers(qmodel)["calls.conv2d"]
    assert fixed.bits == 8 and torch.equal(fixed.weight, edge)
    assert relative_error(in_integers(qmodel, X, tmp_path), qmodel(X)) < 0.01


def test_a_matrix_that_a_loop_multiplies_by_stays_one_parameter():
    def forward(m, x):
        for _ in range(3):
            x = (x @ m.matrix).tanh()
        return x

    model = Net(forward, matrix=nn.Parameter(torch.randn(8, 8) / 3))
    qmodel = trained(quantize(model, X, overrides={"matrix": 5}))
    (only,) = qmodel.parameters()
    assert only.grad.any()
    assert [layer.bits for layer in quantized_layers(qmodel).values()] == [5] * 3


def test_a_table_that_is_indexed_is_an_embedding(tmp_path):
    def forward(m, tokens):
        return m.fc((m.table[tokens] + F.embedding(tokens.long(), m.other)).mean(1))

    tables = {"table": nn.Parameter(torch.randn(9, 4)), "other": nn.Buffer(torch.randn(9, 4))}
    model, tokens = Net(forward, **tables, fc=nn.Linear(4, 2)).eval(), torch.randint(9, (8, 5))
    qmodel = quantize(model, tokens, **FINE)
    calibrate(qmodel, tokens)
    assert relative_error(in_integers(qmodel, tokens, tmp_path), model(tokens)) < 0.01


def drop_connect(m, x):
    if not m.training:
        return x
    noise = 0.5
    noise += torch.rand([x.shape[0], 1, 1, 1], dtype=x.dtype, device=x.device)
    return x / 0.5 * torch.floor(noise)


def drop_path(m, x):
    if not m.training:
        return x
    return x * x.new_empty((x.shape[0],) + (1,) * (x.ndim - 1)).bernoulli_(0.5).div_(0.5)


def when_training(noise):
    return lambda m, x: noise(x) if m.training else x


NOISES = {
    "drop connect": drop_connect,
    "drop path": drop_path,
    "comparison": when_training(lambda x: x * (torch.rand_like(x) > 0.5).float() * 2),
    "bernoulli": when_training(lambda x: x * torch.bernoulli(torch.full_like(x, 0.5))),
    "empty": when_training(lambda x: x * torch.empty(x.shape).uniform_().ge(0.5).to(x)),
    "masked fill": when_training(lambda x: x.masked_fill(torch.rand(x.size()) < 0.5, 0)),
    "gaussian": when_training(lambda x: x + 0.5 * torch.randn_like(x)),
    "function": lambda m, x: F.dropout2d(x, 0.5, m.training),
    "torch function": lambda m, x: torch.dropout(x, 0.5, m.training),
    "rate": lambda m, x: F.dropout(x, 0.5 if m.training else 0.0),
    "module": lambda m, x: m.drop(x),
}


def assert_same_in_both_modes(model):
    qmodel = quantize(model, X[:1], **FINE)
    for training in (True, False):
        calibrate(qmodel, X)
        results = []
        for candidate in (model, qmodel):
            for quantizer in (m for m in candidate.modules() if hasattr(m, "momentum")):
                quantizer.momentum = 1
            torch.manual_seed(1)
            results.append(candidate.train(training)(X))
        assert relative_error(results[1], results[0]) < 0.01


@pytest.mark.parametrize("kind", NOISES)
def test_noise_written_by_hand_acts_on_its_branch_alone(kind):
    def forward(m, x):
        x = m.first(x)
        return m.second(NOISES[kind](m, x)) + x

    assert_same_in_both_modes(Net(forward, first=conv(), second=conv(4), drop=nn.Dropout()))


@pytest.mark.parametrize("kind", ["comparison", "function", "module"])
def test_drop_connect_on_weights(kind):
    noise = NOISES[kind] if kind != "function" else lambda m, w: F.dropout(w, 0.5, m.training)
    weight = nn.Parameter(torch.randn(4, 3, 3, 3))
    model = Net(lambda m, x: F.conv2d(x, noise(m, m.weight)), weight=weight, drop=nn.Dropout())
    assert_same_in_both_modes(model)


class Spike(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, width):
        ctx.slope = (x.abs() < width) / (2 * width)
        return (x > 0).float()

    @staticmethod
    def backward(ctx, gradient):
        return gradient * ctx.slope, None


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, gain):
        ctx.gain = gain
        return x

    @staticmethod
    def backward(ctx, gradient):
        return -ctx.gain * gradient, None


@pytest.mark.parametrize("function", [Spike.apply, Reversed.apply])
def test_an_autograd_function_keeps_its_gradient(function):
    layers = {"first": conv(), "second": conv(4)}
    model = built(lambda: Net(lambda m, x: m.second(function(m.first(x), 0.5)), **layers))
    qmodel = quantize(model, X, **FINE)
    for candidate in (model, qmodel):
        candidate(X).square().sum().backward()
    assert relative_error(qmodel.first.weight.grad, model.first.weight.grad) < 0.05


@pytest.mark.parametrize("act_bits", [8, None])
def test_saving_a_whole_model_points_to_its_state_dict(act_bits):
    qmodel = quantize(nn.Sequential(conv()), X, act_bits=act_bits)
    with pytest.raises(VecQError, match="state_dict"):
        torch.save(qmodel, io.BytesIO())
    torch.save(qmodel.state_dict(), io.BytesIO())
