"""`quantize` keeps what a model does, and says what it cannot convert."""

import copy

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn

from tests.quant.networks import NETWORKS, Net, built, conv, images, residual, sequential, unet
from vecq_hw import VecQError, calibrate, quantize
from vecq_hw.nn import VecQIdentity, VecQReLU
from vecq_hw.quant import freeze_norms, quantized_layers

EXAMPLE = images(1)
# The template clips at a fixed multiple of sigma; a search does not, so 16 bits are near float.
FINE = {"weight_bits": 16, "act_bits": 16, "lambda_": "search"}


def act_bits(model):
    return {
        name.split(".")[1]: int(module.act_quant.bit_width())
        for name, module in model.named_modules()
        if isinstance(module, VecQReLU | VecQIdentity)
    }


@pytest.mark.parametrize("network", NETWORKS)
@pytest.mark.slow
def test_with_many_bits_it_computes_what_the_float_model_does(network):
    model, x = built(network).eval(), images(5)
    quantized = quantize(model, EXAMPLE, **FINE)
    calibrate(quantized, [x])
    torch.testing.assert_close(quantized(x), model(x), atol=2e-3, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_training_mode_matches_too_with_dropout_and_batch_statistics(network):
    model, x = built(network), images(6)
    results = []
    for candidate in (model, quantize(model, EXAMPLE, trial=False, **FINE)):
        torch.manual_seed(1)
        y = candidate(x)
        y.square().sum().backward()
        results.append((y, {name: p.grad for name, p in candidate.named_parameters()}))
    torch.testing.assert_close(results[1][0], results[0][0], atol=5e-3, rtol=0)
    wanted, got = (torch.cat([r[1][name].flatten() for name in results[0][1]]) for r in results)
    assert (got - wanted).norm() < 0.05 * wanted.norm()


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_every_layer_reads_few_values_and_has_few_weights(network):
    quantized = quantize(built(network), EXAMPLE, 2, 3, input_bits=3, trial=False).eval()
    layers = [quantized.get_submodule(name) for name in quantized_layers(quantized)]
    seen = []
    for layer in layers:
        layer.register_forward_pre_hook(lambda _, args: seen.append(len(args[0].unique())))
        assert len(layer.quant_weight().value.unique()) <= 4
    quantized(images(9))
    assert len(seen) >= len(layers) > 0 and max(seen) <= 8
    assert not any(type(m) in (nn.Linear, nn.Conv1d, nn.Conv2d) for m in quantized.modules())


def test_the_float_model_and_the_random_state_are_left_alone():
    model = built(sequential)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    quantized = quantize(model, EXAMPLE)
    assert torch.equal(state, torch.get_rng_state())
    assert all(module.training for module in (*model.modules(), *quantized.modules()))
    torch.testing.assert_close({key: quantized.state_dict()[key] for key in before}, before)
    for parameter in quantized.parameters():
        parameter.data.zero_()
    torch.testing.assert_close(model.state_dict(), before)


def test_other_image_sizes_work():
    assert quantize(built(unet), EXAMPLE)(images(2, size=12)).shape == (2, 1, 12, 12)


def test_a_checkpoint_reloads_to_identical_outputs_and_resumes():
    first = quantize(built(residual), EXAMPLE, 2, 4, trial=False)
    for count in (4, 5):
        first(images(count))
    second = quantize(residual(), EXAMPLE, 2, 4, trial=False)
    second.load_state_dict(safetensors.torch.load(safetensors.torch.save(first.state_dict())))
    for other in (second, copy.deepcopy(first)):
        assert torch.equal(other.eval()(images(3)), first.eval()(images(3)))
    assert torch.equal(second.train()(images(6)), first.train()(images(6)))


def test_overrides_by_name_block_and_glob():
    overrides = {
        "s*": 8,
        "second": {"weight_bits": 3, "per_channel": True},
        "fc": None,
        "first": {"act_bits": 2},
        "add": {"act_bits": 6},
    }
    model = quantize(built(residual), EXAMPLE, 2, 4, overrides=overrides)
    layers = quantized_layers(model)
    assert {name: x.bits for name, x in layers.items()} == {"stem": 8, "first": 2, "second": 3}
    assert len(layers["second"].figures()["alpha"]) == 4
    assert act_bits(model) == {"input": 8, "relu": 4, "relu_1": 2, "add": 6, "relu_2": 6, "mean": 4}
    nested = nn.Sequential(nn.Sequential(conv(), conv(4)), conv(4))
    layers = quantized_layers(quantize(nested, EXAMPLE, overrides={"0": 5}))
    assert [layer.bits for layer in layers.values()] == [5, 5, 2]


def test_weights_only_takes_any_code_and_keeps_the_class():
    model = Net(lambda m, x: m.conv(x).erf() if x.sum() > 0 else m.conv(x), conv=conv())
    quantized = quantize(model, EXAMPLE, act_bits=None)
    assert isinstance(quantized, Net) and list(quantized_layers(quantized)) == ["conv"]
    assert not act_bits(quantized)


def test_weights_only_reaches_weights_that_are_used_without_their_layer():
    def forward(m, x):
        return F.conv2d(m.conv(x), m.conv.weight)

    model = Net(forward, conv=conv(3, 3))
    quantized = quantize(model, EXAMPLE, weight_bits=1, act_bits=None)
    weight = model.conv.weight
    weight.data = weight.sign() * weight.abs().mean()
    torch.testing.assert_close(quantized(EXAMPLE), model(EXAMPLE))
    flipped = Net(lambda m, x: F.conv2d(x, 2 * m.conv.weight.flip(0)), conv=conv())
    assert list(quantized_layers(quantize(flipped, EXAMPLE, 2, None))) == ["calls.conv2d"]


def test_several_inputs_and_a_dict_of_outputs():
    model = Net(lambda m, a, b: {"sum": m.conv(a + b), "rest": [m.conv(b)]}, conv=conv())
    a, b = images(2), images(2).flip(0)
    quantized = quantize(model, (EXAMPLE, EXAMPLE), **FINE).eval()
    calibrate(quantized, [(a, b, torch.zeros(2))])
    torch.testing.assert_close(quantized(a, b), model(a, b), atol=1e-3, rtol=0)


def test_a_bare_layer_and_a_subclass_with_its_own_forward():
    class Padded(nn.Conv2d):
        def forward(self, x):
            return F.conv2d(F.pad(x, (0, 1, 0, 1)), self.weight, self.bias, stride=2)

    for model in (conv(), Padded(3, 4, 3)):
        quantized = quantize(model, EXAMPLE, **FINE)
        assert len(quantized_layers(quantized)) == 1
        torch.testing.assert_close(quantized(EXAMPLE), model(EXAMPLE), atol=1e-3, rtol=0)


def test_a_users_own_training_noise_still_follows_the_mode():
    noise = Net(lambda m, x: x * torch.rand(len(x), 1, 1, 1) if m.training else x)
    model = quantize(nn.Sequential(conv(), noise, conv(4)), EXAMPLE)
    assert not torch.allclose(model(EXAMPLE), model(EXAMPLE), atol=1e-2)
    assert torch.equal(model.eval()(EXAMPLE), model(EXAMPLE))


def test_frozen_group_norm_has_the_statistics_of_the_data():
    model = nn.Sequential(nn.GroupNorm(2, 4), nn.InstanceNorm2d(4))
    x = torch.randn(1, 4, 5, 5) * torch.arange(1, 5)[:, None, None] + 3
    nn.init.normal_(model[0].weight)
    live = model(x)
    assert freeze_norms(model, [x]) == ["0", "1"]
    torch.testing.assert_close(model(x), live)
    assert (model(x + 1) - live).abs().min() > 0.01
    other = nn.Sequential(nn.GroupNorm(1, 1))
    freeze_norms(other, [torch.tensor([[[0.0, 2.0]]]), torch.tensor([[[4.0, 6.0]]])])
    assert (other[0].mean, other[0].variance) == (3, 5)


def test_no_weights_stay_in_float_unless_asked():
    model = Net(lambda m, x: m.pair(*[m.fc(x)] * 2), fc=nn.Linear(8, 4), pair=nn.Bilinear(4, 4, 2))
    with pytest.raises(VecQError, match=r"'pair\.weight'.*overrides="):
        quantize(model, EXAMPLE, act_bits=None)
    kept = quantize(model, EXAMPLE, act_bits=None, overrides={"pair": None})
    assert list(quantized_layers(kept)) == ["fc"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight_bits": 0}, "weight_bits must be"),
        ({"act_bits": 32}, "act_bits must be"),
        ({"act_statistic": "mean"}, "statistic must be"),
        ({"overrides": {"frist": 4}}, r"'frist' applies to no quantizer.*\['first'"),
        ({"overrides": {"fc": {"act_bits": 4}}}, "act_bits for 'fc' applies to no quantizer"),
        ({"overrides": {"fc": {"bits": 4}}}, "no option 'bits'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(VecQError, match=message):
        quantize(residual(), EXAMPLE, **options)
