"""`compare` finds the quantizer at fault, and no model is ruined in silence."""

import json
import warnings

import pytest
import torch
from torch import nn

from tests.conversion.trained import accuracy, digits, relative_error, separable, train
from tests.quant.networks import NETWORKS, Net, built, images
from vecq_hw import AccuracyWarning, VecQError, calibrate, compare, quantize

pytestmark = pytest.mark.filterwarnings("error::vecq_hw.AccuracyWarning")


def converted(model, x, fitted, *bits, **options):
    with warnings.catch_warnings(action="ignore"):
        if fitted:
            return quantize(model, x[:1], *bits, calibration=x, **options)
        qmodel = quantize(model, x[:1], *bits, lambda_="search", **options)
        calibrate(qmodel, x)
    return qmodel


def test_the_figures_are_those_of_the_two_models():
    model, (x, _, test, labels) = separable(), digits()
    qmodel = converted(model, x[:200], False, 4)
    result = compare(model, qmodel, test.split(100), labels.numpy())
    wanted, got = model(test), qmodel(test)
    assert (result.samples, result.original_accuracy) == (len(test), accuracy(wanted))
    assert result.quantized_accuracy == accuracy(got)
    assert result.agreement == (wanted.argmax(1) == got.argmax(1)).double().mean().item()
    assert result.outputs == {"output": pytest.approx(relative_error(got, wanted), rel=1e-4)}
    assert list(result.layers) == ["0", "3", "6", "9", "12", "17"]
    assert result.layers["17"] == pytest.approx(result.outputs["output"], rel=0.1)
    assert result.layers["0"] < result.layers["12"]
    assert json.loads(json.dumps(result.to_json()))["quantizers"][0]["layer"] in str(result)
    assert compare(model, qmodel, test[:9]).original_accuracy is None


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [False, True])
@pytest.mark.parametrize(
    ("layer", "change", "kind"),
    [("3", {"weight_bits": 1}, "weights"), ("6", {"act_bits": 2}, "activations")],
)
def test_the_starved_quantizer_leads_and_its_override_helps(layer, change, kind, fitted):
    model, x = separable(), digits()[0][:128]
    qmodel = converted(model, x, fitted, 8, overrides={layer: change})
    worst, second, *_ = compare(model, qmodel, x).quantizers
    assert (worst.layer, worst.kind) == (layer, kind) and worst.harm > 4 * second.harm
    better = converted(model, x, fitted, 8, overrides={layer: change | worst.override[layer]})
    assert relative_error(better(x), model(x)) < 0.6 * relative_error(qmodel(x), model(x))


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_every_override_applies_and_a_fine_model_has_small_errors(network):
    model, x = built(network), images(24) * torch.tensor([1, 10, 0.1])[:, None, None]
    qmodel = converted(model, x, True, 8)
    result = compare(model, qmodel, x)
    assert result.layers and max(result.layers.values()) < 0.2 and model.training
    overrides = [q.override for q in result.quantizers if q.override]
    assert len(overrides) > len(result.quantizers) - 4
    quantize(model, x[:1], overrides={k: v for each in overrides for k, v in each.items()})


def test_a_stale_range_is_told_from_too_few_bits():
    model, x = separable(), digits()[0][:64]
    worst = compare(model, converted(model, x / 8, False, 8), x).quantizers[0]
    assert worst.override is None and "calibrate" in worst.advice and worst.harm_with_override < 0.1


def test_each_output_has_its_error_and_a_ruined_one_is_named():
    def forward(m, x):
        return {"fine": m.a(x), "coarse": m.b(x)}

    model, x = (
        built(lambda: Net(forward, a=nn.Linear(8, 1), b=nn.Linear(8, 1))),
        torch.randn(200, 8),
    )
    with pytest.warns(
        AccuracyWarning, match=r"output\['coarse'\].*1-bit weights of 'b'.*overrides="
    ):
        qmodel = quantize(model, x[:1], 8, calibration=x, overrides={"b": 1})
    errors = compare(model, qmodel, x, model.a(x).detach()).outputs
    assert errors["output['fine']"] < 0.03 and errors["output['coarse']"] > 0.3


def test_calibrate_warns_of_ruin_where_it_was_called():
    model, x = separable(), digits()[0][:300]
    with pytest.warns(AccuracyWarning, match=r"2-bit weights of '\d+'.*calibration=") as caught:
        calibrate(quantize(model, x[:1]), [x])
    assert caught[0].filename == __file__


def test_healthy_models_get_no_warning():
    model, (x, y, test, _) = separable(), digits()
    quantize(model, x[:1], 4, calibration=x[:100])
    calibrate(quantize(model, x[:1], 8), [x])
    torch.manual_seed(0)
    small = nn.Sequential(nn.Flatten(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    trained = train(quantize(small, x[:1], 1, 2), x, y, steps=150)
    calibrate(trained, [x])
    assert accuracy(trained(test)) > 0.8


def test_clipping_that_an_option_would_avoid_is_named():
    model, x = built(lambda: nn.Linear(128, 32)), torch.randn(128, 128)
    model.weight.data[::2, 0] = 0.7
    with pytest.warns(AccuracyWarning, match="clips.*'layer'.*lambda_='search'"):
        calibrate(quantize(model, x[:1], 8), x)
    calibrate(quantize(model, x[:1], 8, lambda_="search"), x)


def test_bad_arguments_are_named():
    model, x = nn.Linear(4, 3), torch.randn(20, 4)
    qmodel = quantize(model, x, 8)
    wrong = {
        "Pass the float model first": (qmodel, model, x),
        "20 samples and 5 labels": (model, qmodel, x, [0] * 5),
        "class number from 0 to 2": (model, qmodel, x, [3] * 20),
        "array of class numbers": (model, qmodel, x, ["cat"] * 20),
        "outputs of shape": (nn.Linear(4, 2), qmodel, x),
        "takes a torch.nn.Module": ({}, qmodel, x),
    }
    for message, arguments in wrong.items():
        with pytest.raises(VecQError, match=message):
            compare(*arguments)


def test_weights_alone_are_judged_on_the_example():
    model, x = separable(), digits()[0][:16]
    with pytest.warns(AccuracyWarning, match="1-bit weights.*calibration="):
        quantize(model, x, 1, None)
    quantize(model, x, 8, None)
