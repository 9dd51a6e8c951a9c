"""What `quantize` makes of norms and attention."""

import functools

import pytest
import torch
from torch import nn

import vecq_hw
from tests.attention.networks import NORMS, Net, around, attention, built, encoder_layer, rows
from vecq_hw import calibrate
from vecq_hw.conversion.rules.attention import Attention
from vecq_hw.errors import UnsupportedError
from vecq_hw.nn.norms import VecQNorm
from vecq_hw.quant import quantized_layers

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.errors.AccuracyWarning")
#: test_deployment.py exports and compiles.
quantize = functools.partial(vecq_hw.quantize, trial=False)


def relative_error(found, right):
    return ((found - right).norm() / right.norm()).item()


@pytest.mark.parametrize("name", NORMS)
def test_each_spelling_of_a_norm_becomes_one_layer(name):
    model, (x,) = built(name)
    quantized = quantize(model, x[:1], None, 8)
    calibrate(quantized, [x])
    assert sum(isinstance(module, VecQNorm) for module in quantized.modules()) == 1
    assert relative_error(quantized(x), model(x)) < 0.03


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_first": False, "bias": False},
        {"kdim": 5, "vdim": 3},
        {"add_bias_kv": True, "add_zero_attn": True},
    ],
)
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
@pytest.mark.parametrize("batch", [(), (3,)])
def test_the_float_attention_is_torchs(batch, dtype, options):
    torch.manual_seed(0)
    theirs = attention(**options)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter, std=0.3)
    ours = Attention(theirs, "attention")
    sizes = (4, 8), (6, theirs.kdim), (6, theirs.vdim)
    inputs = [torch.randn(*batch, *size) for size in sizes]
    inputs = [x if theirs.batch_first else x.transpose(0, -2) for x in inputs]
    padding, mask = (
        ((torch.rand(size) < 0.3) * (torch.arange(6) > 0)).to(dtype)
        for size in ((*batch, 6), (2 * sum(batch or [1]), 4, 6))
    )
    for arguments in ((), (padding, True, mask, False), (None, False, mask[0])):
        torch.testing.assert_close(ours(*inputs, *arguments), theirs(*inputs, *arguments))
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict())


def test_a_whole_transformer_keeps_its_results_and_its_keys():
    torch.manual_seed(0)
    model = Net(
        lambda m, x: m.both(x, x[:, :4], tgt_mask=m.mask),
        both=nn.Transformer(8, 2, 1, 1, 8, batch_first=True),
        mask=nn.Transformer.generate_square_subsequent_mask(4),
    ).eval()
    x = rows()
    quantized = quantize(model, x[:1], 12, None, lambda_="search")
    assert len(quantized_layers(quantized)) == 3 * 4 + 2 * 2
    for parameter in model.parameters():
        nn.init.normal_(parameter, std=0.3)
    quantized.load_state_dict(model.state_dict())
    assert relative_error(quantized(x), model(x)) < 0.01


def test_overrides_go_by_torchs_names_too():
    overrides = {"*.in_proj_weight": None, "layer.self_attn.out_proj.weight": 8, "*.k_proj": 3}
    quantized = quantize(encoder_layer(), rows()[:1], 4, None, overrides=overrides)
    bits = {name.split(".")[-1]: x.bits for name, x in quantized_layers(quantized).items()}
    assert bits == {"k_proj": 3, "out_proj": 8, "linear1": 4, "linear2": 4}


def test_training_reaches_every_parameter_and_its_state_is_stored():
    model, (x,) = built("class token, pre-norm")
    quantized, fresh = (quantize(model, x[:1], 4, 8) for _ in range(2))
    quantized.train()(x).square().mean().backward()
    # A term that all keys share cancels in the softmax.
    idle = [name for name, p in quantized.named_parameters() if not p.grad.abs().max() > 0]
    assert set(idle) <= {"layer.self_attn.k_proj.bias"}
    fresh.load_state_dict(quantized.state_dict())
    assert torch.equal(fresh(x), quantized.eval()(x))


def test_a_norm_that_is_called_twice_has_a_range_for_each_call():
    model = Net(lambda m, x: m.norm(1000 * m.norm(x) ** 2), norm=nn.LayerNorm(8)).eval()
    x = rows()
    quantized = quantize(model, x[:1], None, 12)
    calibrate(quantized, [x])
    assert relative_error(quantized(x), model(x)) < 0.01


def test_batch_norm_without_statistics_takes_each_sample_as_a_batch():
    torch.manual_seed(0)
    model, x = around(nn.BatchNorm2d(6, track_running_stats=False))
    quantized = quantize(model.eval(), x[:1], None, 8)
    calibrate(quantized, [x])
    assert relative_error(quantized(x), torch.cat([model(one) for one in x.split(1)])) < 0.03
    flat = nn.Sequential(nn.Linear(8, 4), nn.BatchNorm1d(4, track_running_stats=False))
    with pytest.raises(UnsupportedError, match=r"'1'.*track_running_stats=True"):
        quantize(flat, torch.randn(2, 8))


def test_a_detection_head_keeps_its_bins_and_its_pixels():
    model, (x,) = built("detection head")
    quantized = quantize(model, x[:1], 2, 4, overrides={"levels": {"weight_bits": 8}})
    assert quantized_layers(quantized)["bins"].bits == 12
    quantized = quantize(model, x[:1], 8, 8)
    calibrate(quantized, [x])
    assert (quantized(x) - model(x))[:, :4].abs().max() < 4


def test_a_residual_sum_is_wide_only_where_no_weights_read_it():
    def bits(function):
        model = Net(function, fc=nn.Linear(8, 8), norm=nn.LayerNorm(8), last=nn.Linear(8, 2))
        return quantize(model, rows()[:1], 8, 4).activations.add.quantizer.bits

    def read_twice(m, x):
        x = x + m.fc(x)
        return m.last(x), m.norm(x)

    assert bits(lambda m, x: m.last(m.norm((x + m.fc(x))[:, 0]))) == 12
    assert bits(read_twice) == 4
