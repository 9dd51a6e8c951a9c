"""Quantizers stand where they destroy nothing, and the rewrite keeps the model's function."""

import brevitas.nn as qnn
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.conversion.trained import in_integers, relative_error
from tests.quant.networks import Net, built, conv, images
from vecq_hw import VecQError, calibrate, quantize
from vecq_hw.conversion import placement
from vecq_hw.nn import VecQLinear

pytestmark = pytest.mark.filterwarnings("error::vecq_hw.AccuracyWarning")

MEANS, SPREADS = torch.tensor([9e4, 15.0, 0.5, 0.002]), torch.tensor([300.0, 4.0, 0.1, 0.0005])
BOTH_WAYS = pytest.mark.parametrize("fitted", [False, True])


def readings(count):
    return MEANS + SPREADS * (
        3.4 * torch.rand(count, 4, generator=torch.Generator().manual_seed(count)) - 1.7
    )


def converted(model, x, fitted, bits=8):
    if fitted:
        return quantize(model, x[:1], bits, calibration=x)
    qmodel = quantize(model, x[:1], bits, lambda_="search")
    calibrate(qmodel, x)
    return qmodel


def norm():
    layer = nn.BatchNorm1d(4, eps=1e-12)
    layer.running_mean, layer.running_var = MEANS.clone(), SPREADS**2
    return layer


AHEAD_OF_THE_FIRST_LAYER = {
    "batch norm": lambda m, x: m.norm(x),
    "logarithm": lambda m, x: (torch.log(x + 1) - MEANS.log1p()) * (1 + MEANS) / SPREADS,
    "read twice": lambda m, x: (y := m.norm(x)) * y.sigmoid(),
    "reshaped": lambda m, x: torch.tanh(m.norm(x).view(-1, 2, 2)).transpose(1, 2).flatten(1),
}


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("kind", AHEAD_OF_THE_FIRST_LAYER)
def test_functions_of_raw_features_stay_in_float(kind, fitted, tmp_path):
    function = AHEAD_OF_THE_FIRST_LAYER[kind]
    model = built(
        lambda: Net(lambda m, x: m.fc(function(m, x)), norm=norm(), fc=nn.Linear(4, 3))
    ).eval()
    new = readings(50)
    assert (
        relative_error(
            in_integers(converted(model, readings(400), fitted), new, tmp_path), model(new)
        )
        < 0.03
    )


@BOTH_WAYS
def test_features_of_very_different_size_get_their_own_scales(fitted, tmp_path):
    model = built(lambda: nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2)))
    model[0].weight.data /= SPREADS
    model[0].bias.data -= model[0].weight.data @ MEANS
    qmodel, new = converted(model, readings(400), fitted), readings(50)
    assert relative_error(in_integers(qmodel, new, tmp_path), model(new)) < 0.05
    calibrate(qmodel, readings(300))
    assert relative_error(qmodel(new), model(new)) < 0.05
    restored = quantize(model, new[:1], 8, lambda_="search")
    restored.load_state_dict(qmodel.state_dict())
    assert torch.equal(restored.eval()(new), qmodel.eval()(new))


@BOTH_WAYS
def test_concatenated_inputs_of_different_size(fitted):
    model = built(
        lambda: Net(lambda m, a, b: m.fc(torch.cat([a, b], 1)), fc=nn.Linear(5, 2))
    ).eval()
    model.fc.weight.data[:, :2] /= 5000
    x = 5000 * torch.randn(300, 2), torch.randn(300, 3)
    qmodel = quantize(
        model, (x[0][:1], x[1][:1]), 8, lambda_="search", calibration=x if fitted else None
    )
    if not fitted:
        calibrate(qmodel, x)
    assert relative_error(qmodel(*x), model(*x)) < 0.04


@pytest.mark.slow
@BOTH_WAYS
@pytest.mark.parametrize("axis", [1, 2])
def test_the_parts_of_an_output_keep_their_scales(axis, fitted, tmp_path):
    def forward(m, x):
        boxes, scores = m.conv(x).flatten(2).chunk(2, 1)
        return torch.cat([500 * boxes.exp(), scores.sigmoid()], axis)

    model, x = built(lambda: Net(forward, conv=conv())).eval(), images(32)
    got = in_integers(converted(model, x, fitted), x, tmp_path)
    for part, wanted in zip(got.chunk(2, axis), model(x).chunk(2, axis), strict=True):
        assert relative_error(part, wanted) < 0.1


def test_pruned_weights_get_a_level_at_zero_only_if_that_is_better(tmp_path):
    model, x = built(lambda: nn.Linear(200, 8)), torch.rand(64, 200)
    dense = quantize(model, x[:1], 4)
    assert dense.layer.quant_weight().value.all()
    pruned = torch.rand(8, 200) < 0.85
    model.weight.data[pruned] = 0
    qmodel = quantize(model, x[:1], 4)
    calibrate(qmodel, x)
    assert not qmodel.layer.quant_weight().value[pruned].any()
    assert relative_error(in_integers(qmodel, x, tmp_path), model(x)) < 0.2
    assert quantize(model, x[:1], 4, zero_level=False).layer.quant_weight().value.all()
    with pytest.raises(VecQError, match="One bit has no room"):
        quantize(model, x[:1], 1, zero_level=True)


def test_a_relu_left_in_float_is_kept():
    layers = {name: nn.Linear(6, 6) for name in "abc"}
    model, x = Net(lambda m, x: m.c(m.b(x) - F.relu(m.a(x))), **layers), torch.randn(99, 6)
    overrides = {"relu": {"act_bits": None}}
    qmodel = quantize(model, x[:1], 16, 16, lambda_="search", overrides=overrides)
    calibrate(qmodel, x)
    torch.testing.assert_close(qmodel(x), model(x), atol=1e-3, rtol=0)


def test_a_rewrite_that_drops_a_step_is_refused(monkeypatch):
    def dropping(self, node):
        if node.meta["operation"] == "tanh":
            node.replace_all_uses_with(node.args[0])
            node.graph.erase_node(node)

    monkeypatch.setattr(placement._Placer, "_hoist", dropping)
    model = nn.Sequential(conv(), nn.Tanh(), conv(4), conv(4))
    with pytest.raises(VecQError, match=r"Node '2'.*differs from the float model"):
        quantize(model, torch.zeros(1, 3, 8, 8))


def test_a_hook_that_the_new_layer_would_lose_is_refused():
    model = nn.Sequential(conv(), nn.ReLU(), conv(4))
    model[2].register_forward_pre_hook(lambda _, args: 2 * args[0])
    with pytest.raises(VecQError, match=r"Node '2'.*hook"):
        quantize(model, images(1), act_bits=None)


def test_sizes_follow_the_image_or_the_image_is_refused():
    def averaged(count):
        return built(lambda: Net(lambda m, x: m.conv(x).sum((2, 3)) * count(x), conv=conv())).eval()

    model, x = averaged(lambda x: 1 / (x.shape[2] * x.size(3))), images(8, size=12)
    qmodel = quantize(model, images(1), 16, 16, calibration=x)
    torch.testing.assert_close(qmodel(x), model(x), atol=1e-3, rtol=0)
    frozen = quantize(averaged(lambda x: 1 / float(x.shape[2])), images(1), 16, 16)
    with pytest.raises(VecQError, match="takes only samples of shape"):
        frozen(x)


def test_hand_written_drop_connect_acts_in_training_only():
    def forward(m, x):
        y = m.conv(x)
        if m.training:
            y = y / 0.5 * torch.floor(0.5 + torch.rand([y.shape[0], 1, 1, 1], device=y.device))
        return y

    qmodel, x = quantize(built(lambda: Net(forward, conv=conv())), images(2), 8), images(40)
    assert 5 < qmodel(x).flatten(1).any(1).sum() < 35
    assert qmodel.eval()(x).flatten(1).any(1).all()


def test_calibrate_measures_brevitass_ranges_again_or_says_that_it_cannot():
    model, x = (
        nn.Sequential(qnn.QuantReLU(), VecQLinear(4, 4, weight_bit_width=8)),
        torch.rand(64, 4),
    )
    for _ in range(305):
        model[0](x)
    calibrate(model, [40 * x])
    assert 255 * model.eval()[0].act_quant.scale().item() == pytest.approx(40, rel=0.05)
    learned = nn.Sequential(qnn.QuantReLU(scaling_impl_type="parameter", scaling_init=1.0))
    with pytest.warns(UserWarning, match="range of '0'.*learned"):
        calibrate(learned, [x])
