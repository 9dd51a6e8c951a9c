"""`quantize(calibration=...)` keeps what a trained model computes, on every kind of layer."""

import copy
import itertools

import pytest
import safetensors.torch
import torch
import torch.nn.functional as F
from torch import nn

from tests.conversion.trained import accuracy, digits, in_integers, relative_error, separable
from tests.quant.networks import NETWORKS, Net, built, images
from vecq_hw import VecQError, calibrate, quantize
from vecq_hw.conversion.post_training import matrices
from vecq_hw.conversion.post_training.moments import Problem
from vecq_hw.conversion.post_training.rounding import round_matrix
from vecq_hw.data import Samples
from vecq_hw.quant import quantized_layers, set_weight_bits
from vecq_hw.quant.method import Levels
from vecq_hw.training import Recipe, choose_bits, fit

pytestmark = pytest.mark.filterwarnings("ignore::vecq_hw.AccuracyWarning")


def smooth(count, *shape):
    """Neighbouring values are alike, as in real signals."""
    noise = torch.randn(count, *shape, generator=torch.Generator().manual_seed(count))
    return noise.cumsum(1).cumsum(-1) / 6 + 0.1 * noise + 0.5


def plain(model, x, *bits, **options):
    """The best that can be had without fitting the weights."""
    qmodel = quantize(
        model, x[:1], *bits, per_channel=True, lambda_="search", trial=False, **options
    )
    calibrate(qmodel, x)
    return qmodel


def levels_by_channel(layer):
    """The weights in units of half their channel's scale."""
    weight = layer.quant_weight()
    return weight.value / weight.scale


@pytest.mark.slow
@pytest.mark.parametrize(("bits", "allowed"), [(4, 0.01), (3, 0.025)])
def test_a_trained_model_keeps_its_accuracy_in_integers(bits, allowed, tmp_path):
    model, (x, _, test, _) = separable(), digits()
    qmodel = quantize(model, x[:1], bits, calibration=x[:400])
    assert accuracy(in_integers(qmodel, test, tmp_path)) >= accuracy(model(test)) - allowed > 0.9
    rival = relative_error(plain(model, x[:400], bits)(test), model(test))
    assert relative_error(qmodel(test), model(test)) < 0.6 * rival


LAYERS = {
    "linear": (lambda: nn.Linear(24, 6), (24,)),
    "linear on a sequence": (lambda: nn.Linear(24, 6, bias=False), (5, 24)),
    "1-D": (lambda: nn.Conv1d(6, 4, 3, stride=2, dilation=2, padding=3), (6, 15)),
    "same": (lambda: nn.Conv1d(6, 4, 4, padding="same", padding_mode="reflect"), (6, 15)),
    "grouped": (lambda: nn.Conv2d(6, 4, (3, 2), (1, 2), (1, 0), groups=2), (6, 7, 8)),
    "depthwise": (lambda: nn.Conv2d(3, 6, 3, groups=3, bias=False), (3, 7, 8)),
    "transposed": (lambda: nn.ConvTranspose1d(6, 4, 5, 2, 3, 1, dilation=2), (6, 9)),
    "transposed groups": (lambda: nn.ConvTranspose2d(6, 4, 3, (1, 2), 1, groups=2), (6, 5, 4)),
}


@pytest.mark.parametrize("kind", LAYERS)
def test_the_matrix_form_gives_torchs_results(kind, monkeypatch):
    make, shape = LAYERS[kind]
    layer, x = built(make), smooth(3, *shape)
    layer.bias = None
    for widest in (4608, 7):
        monkeypatch.setattr(matrices, "_WIDEST", widest)
        form = matrices.MatrixForm(layer)
        matrix = form.matrix(layer.weight)
        parts = form.rows(x, 10**6, 0) @ matrix.mT
        got = torch.stack([form.by_output(row) for row in parts.unbind(1)])
        torch.testing.assert_close(got, layer(x).movedim(form.channel_axis, -1).flatten(0, -2))
        assert torch.equal(form.weight(matrix), layer.weight)


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("per_channel", [True, False])
def test_each_kind_of_layer_gains_and_stays_on_the_grid(kind, per_channel):
    make, shape = LAYERS[kind]
    model, x, new = built(make), smooth(200, *shape), smooth(100, *shape)
    qmodel = quantize(model, x[:1], 2, None, calibration=x, per_channel=per_channel)
    rival = quantize(model, x[:1], 2, None, per_channel=per_channel, lambda_="search")
    assert relative_error(qmodel(new), model(new)) < 0.85 * relative_error(rival(new), model(new))
    assert set(levels_by_channel(qmodel.layer).round(decimals=3).unique().tolist()) <= {
        -3,
        -1,
        1,
        3,
    }
    assert (qmodel.layer.quant_weight().scale.numel() > 1) == per_channel


def test_a_wide_layer_is_fitted_in_pieces(monkeypatch):
    monkeypatch.setattr(matrices, "_WIDEST", 10)
    model, x = built(lambda: nn.Linear(29, 6)), smooth(300, 29)
    errors = [
        relative_error(q(x), model(x))
        for q in (quantize(model, x[:1], 2, calibration=x), plain(model, x, 2))
    ]
    assert errors[0] < 0.8 * errors[1]


@pytest.mark.parametrize("seed", range(4))
def test_the_search_comes_near_the_best_of_all_roundings(seed):
    torch.manual_seed(seed)
    x = (torch.randn(50, 6) + 2 * torch.randn(50, 1)).double()
    metric, target = x.T @ x, torch.randn(8, 6).double()
    every = torch.tensor(list(itertools.product([-1.5, -0.5, 0.5, 1.5], repeat=6))).double()
    explained = (every @ metric @ target.T).square() / (every @ metric * every).sum(1, keepdim=True)
    least = ((target @ metric * target).sum(1) - explained.amax(0)).sum()
    found = round_matrix(Problem(metric[None], target[None].float()), Levels(2), (2,))
    gap = found.value[0] - target
    assert found.loss == pytest.approx((gap @ metric * gap).sum().item(), rel=1e-3)
    assert least <= found.loss * 1.001 < 1.1 * least


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_any_model_deploys_and_survives_a_state_dict(network, tmp_path):
    model, x, new = built(network).eval(), images(64), images(9)
    qmodel = quantize(model, x[:1], 6, 6, calibration=x, trial=False)
    assert relative_error(qmodel(new), model(new)) < 1.2 * relative_error(
        plain(model, x, 6, 6)(new), model(new)
    )
    assert relative_error(in_integers(qmodel, new, tmp_path), qmodel(new)) < 0.1
    stored = safetensors.torch.save({k: v.clone() for k, v in qmodel.state_dict().items()})
    restored = quantize(model, x[:1], 6, 6, trial=False)
    restored.load_state_dict(safetensors.torch.load(stored))
    assert torch.equal(restored(new), qmodel(new))


@pytest.mark.slow
@pytest.mark.parametrize("network", NETWORKS)
def test_gains_for_channels_leave_the_function_as_it_was(network):
    """Channels of very different sizes, so that most quantizers get gains."""
    model, spreads = built(network).eval(), torch.tensor([1, 30, 0.03])[:, None, None]
    x, new = images(48) * spreads, images(100) * spreads
    for layer in model.modules():
        if isinstance(layer, nn.Conv1d | nn.Conv2d | nn.Linear):
            sizes = torch.logspace(0, -1.5, len(layer.weight))
            layer.weight.data *= sizes.view(-1, *[1] * (layer.weight.dim() - 1))
    qmodel = quantize(model, x[:1], 10, 8, calibration=x, trial=False)
    rival = relative_error(plain(model, x, 10, 8)(new), model(new))
    # Room above the peaks costs a little. A gain that is not undone would cost a multiple.
    assert relative_error(qmodel(new), model(new)) < 1.25 * rival


def test_a_small_channel_gets_a_scale_of_its_own(tmp_path):
    model = built(
        lambda: nn.Sequential(nn.Conv2d(3, 4, 1), nn.ReLU(), nn.Conv2d(4, 4, 3, groups=4))
    )
    sizes = torch.tensor([1, 1e-3, 30, 0.1])
    model[0].bias.data = sizes * 0.5
    model[0].weight.data *= sizes.view(4, 1, 1, 1)
    model[2].weight.data /= sizes.view(4, 1, 1, 1)
    x, new = images(64), images(9)
    assert relative_error(plain(model, x, 8)(new), model(new)) > 0.3
    qmodel = quantize(model, x[:1], 8, calibration=x)
    assert relative_error(in_integers(qmodel, new, tmp_path), model(new)) < 0.04


@pytest.mark.slow
def test_embedding_and_lstm(tmp_path):
    def network():
        lstm = nn.LSTM(12, 16, 2, batch_first=True, bidirectional=True)
        layers = {"table": nn.Embedding(30, 12), "lstm": lstm, "head": nn.Linear(32, 3)}
        return Net(lambda m, x: m.head(m.lstm(m.table(x))[0][:, -1]), **layers)

    model = built(network).eval()
    x, new = torch.randint(30, (260, 7)).split(200)
    qmodel = quantize(model, x[:1], 3, calibration=x, overrides={"table": 6})
    assert all(layer.quantizer.is_calibrated for layer in quantized_layers(qmodel).values())
    rival = relative_error(plain(model, x, 3, overrides={"table": 6})(new), model(new))
    assert relative_error(in_integers(qmodel, new, tmp_path), model(new)) < 0.8 * rival
    restored = quantize(network().eval(), x[:1], 3, overrides={"table": 6}, trial=False)
    restored.load_state_dict(qmodel.state_dict())
    assert torch.equal(restored(new), qmodel(new))


def test_weights_alone_in_a_model_that_branches_on_its_data():
    def forward(m, x, y):
        return m.head((m.high if x.mean() > 0.5 else m.low)(x + y).erf())

    layers = {name: nn.Linear(24, 24) for name in ("high", "low", "unused")}
    model = built(lambda: Net(forward, **layers, head=nn.Linear(24, 4)))
    batches = [(smooth(n, 24) + n % 2 * 3 - 1.5, smooth(n + 1, 24)[1:]) for n in range(60, 66)]
    example = tuple(x[:1] for x in batches[0])
    qmodel = quantize(model, example, 3, None, calibration=batches)
    rival = quantize(model, example, 3, None, per_channel=True, lambda_="search")
    errors = [sum(relative_error(q(*b), model(*b)) for b in batches) for q in (qmodel, rival)]
    assert errors[0] < errors[1]


def test_a_pruned_layer_keeps_its_zeros():
    model, x = built(lambda: nn.Linear(96, 8)), smooth(200, 96)
    pruned = torch.rand(8, 96) < 0.9
    model.weight.data[pruned] = 0
    qmodel = quantize(model, x[:1], 4, calibration=x, trial=False)
    assert not qmodel.layer.quant_weight().value[pruned].any()
    assert relative_error(qmodel(x), model(x)) < 0.05


@pytest.mark.parametrize("spoil", [torch.zero_, lambda w: w.fill_(0.25), lambda w: w[0].zero_()])
@pytest.mark.parametrize("bits", [1, 16])
def test_degenerate_weights_and_a_single_sample(spoil, bits, tmp_path):
    model = built(lambda: nn.Sequential(nn.Linear(4, 3), nn.ReLU(), nn.Linear(3, 2)))
    spoil(model[0].weight.data)
    x = smooth(1, 4)
    qmodel = quantize(model, x, bits, calibration=x, trial=False)
    torch.testing.assert_close(in_integers(qmodel, x, tmp_path), model(x), atol=0.02, rtol=0)


def test_mixed_precision():
    model, x = separable(), digits()[0][:200]
    bits = choose_bits(quantize(model, x[:1]), x, 3)
    mixed = quantize(model, x[:1], calibration=x, overrides=bits)
    assert {name: layer.bits for name, layer in quantized_layers(mixed).items()} == bits
    for name, k in bits.items():
        assert levels_by_channel(mixed.get_submodule(name)).abs().max().round() <= 2**k - 1
    assert len(set(bits.values())) > 2 and relative_error(mixed(x), model(x)) < 0.15
    set_weight_bits(mixed, {"0": 2})
    assert levels_by_channel(mixed.get_submodule("0")).abs().max().round() == 3


def test_training_starts_from_the_calibrated_accuracy():
    model, (x, y, test, _) = separable(), digits()
    qmodel = quantize(model, x[:1], 2, calibration=x[:400], trial=False)
    before = accuracy(qmodel(test))
    fit(qmodel, Samples(x.numpy(), y.numpy()), Recipe(epochs=1, learning_rate=1e-4), teacher=model)
    assert accuracy(qmodel(test)) > before - 0.02 > accuracy(plain(model, x, 2)(test)) + 0.1


def test_data_comes_in_any_form_and_nothing_else_changes():
    model = built(
        lambda: nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 2))
    )
    x = smooth(70, 8)
    before, state = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    first = quantize(model, x[:1], 3, calibration=x)
    assert torch.equal(state, torch.get_rng_state()) and model.training and first.training
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    labelled = torch.utils.data.DataLoader(list(zip(x, range(70), strict=True)), 9)
    for data in (x.double().numpy(), labelled, iter(x.split(32))):
        assert torch.equal(quantize(model, x[:1], 3, calibration=data).eval()(x), first.eval()(x))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "no data"),
        (7, "must be an array"),
        (torch.full((4, 8), torch.nan), "NaN"),
        (torch.ones(4, 5), "does not run on an input of shape"),
        ([torch.ones(40, 8), torch.ones(40, 5)], "does not run on an input of shape"),
    ],
)
def test_bad_data_is_named(data, message):
    with pytest.raises(VecQError, match=message):
        quantize(nn.Linear(8, 2), torch.ones(1, 8), calibration=data)


def runs_and_steps(depth):
    calls, steps = [], []

    def forward(m, x):
        calls.append(len(x))
        return m.layers(F.relu(x))

    model = Net(forward, layers=nn.Sequential(*(nn.Linear(8, 8) for _ in range(depth))))
    x = smooth(64, 8)
    quantize(model, x[:1], 12, None, calibration=x, progress=lambda *step: steps.append(step))
    return sum(calls), steps


def test_each_layer_runs_as_often_at_any_depth_and_progress_reaches_its_end():
    (shallow, _), (deep, steps) = runs_and_steps(2), runs_and_steps(12)
    assert shallow == deep
    assert steps == [(done, 13) for done in range(14)]


def test_ranges_cover_every_sample_and_leave_room_for_new_ones():
    model, x = built(lambda: nn.Linear(3, 2)), smooth(64, 3)
    for row in range(8):
        spiked = x.clone()
        spiked[row] = 12
        qmodel = quantize(model, x[:1], 8, calibration=spiked)
        # Clipped to the other samples' peak, this row would lose most of its size.
        assert (qmodel(spiked) - model(spiked))[row].norm() < 0.15 * model(spiked)[row].norm()
    qmodel, new = quantize(model, x[:1], 8, calibration=x), smooth(2000, 3)
    assert relative_error(qmodel(new), model(new)) < 0.025


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_other_float_types(dtype):
    model = built(lambda: nn.Sequential(nn.Linear(6, 9), nn.ReLU(), nn.Linear(9, 2))).to(dtype)
    x = (smooth(90, 6) * torch.logspace(0, 2, 6)).to(dtype)
    assert relative_error(quantize(model, x[:1], 6, calibration=x)(x), model(x)) < 0.06


def test_an_lstm_of_one_step_whose_recurrent_weights_read_only_zeros():
    model = built(lambda: Net(lambda m, x: m.lstm(x)[0], lstm=nn.LSTM(6, 8, batch_first=True)))
    x = smooth(90, 1, 6)
    assert relative_error(quantize(model, x[:1], 6, calibration=x)(x), model(x)) < 0.1
