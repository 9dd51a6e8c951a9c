"""torch.export programs and TorchScript convert as the models that they were made from do."""

import collections

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.conversion.trained import in_integers, relative_error
from tests.quant.networks import (
    built,
    conv,
    images,
    reused,
    sequence,
    sequential,
    squeeze_excite,
    unet,
)
from vecq_hw import calibrate, compare, quantize
from vecq_hw.quant import quantized_layers

pytestmark = pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning", "ignore::torch.jit.TracerWarning"
)

X = images(6)
FINE = {"weight_bits": 12, "act_bits": 12, "lambda_": "search"}
FORMS = {
    "program": lambda model, x: torch.export.export(model, (x[:1],)),
    "its module": lambda model, x: torch.export.export(model, (x[:2],)).module(),
    "dynamic": lambda model, x: torch.export.export(
        model, (x[:2],), dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}]
    ),
    "decomposed": lambda model, x: torch.export.export(model, (x[:1],)).run_decompositions(),
    "traced": lambda model, x: torch.jit.trace(model, x[:1], strict=False),
    "scripted": lambda model, x: torch.jit.script(model),
    "frozen": lambda model, x: torch.jit.freeze(torch.jit.script(model)),
}
Heads = collections.namedtuple("Heads", ["scores", "maps"])


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Sequential(conv(), nn.BatchNorm2d(4), nn.ReLU(inplace=True))
        self.branches = nn.ModuleList([conv(4, groups=2), conv(4, bias=False)])
        self.drop, self.head = nn.Dropout(), nn.Linear(16, 3)

    def forward(self, x):
        x = self.stem(x)
        for branch in self.branches:
            x = x + F.silu(branch(x))
        if x.size(2) > 2:
            x = F.max_pool2d(x, 4)
        maps = F.interpolate(x, scale_factor=2.0)
        return Heads(self.head(self.drop(x.view(x.size(0), -1))), maps)


@pytest.mark.parametrize(
    "form", [pytest.param(f, marks=[pytest.mark.slow] * (f == "decomposed")) for f in FORMS]
)
def test_each_form_computes_the_same_on_any_batch(form):
    model = built(Block).eval()
    qmodel = quantize(FORMS[form](model, X), X[:1], **FINE, trial=False)
    calibrate(qmodel, X)
    assert len(quantized_layers(qmodel)) == 4
    for got, wanted in zip(qmodel(X), model(X), strict=True):
        assert relative_error(got, wanted) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("form", ["program", "traced", "scripted"])
def test_layers_get_back_their_names_and_their_training_mode(form, tmp_path):
    model = built(sequential).eval()
    program = FORMS[form](model, X)
    qmodel = quantize(program, X[:1], **FINE, overrides={"6": 11})
    assert {name: x.bits for name, x in quantized_layers(qmodel).items()} == {
        "0": 12,
        "6": 11,
        "9": 12,
    }
    assert qmodel.state_dict().keys() >= model.state_dict().keys()
    calibrate(qmodel, X)
    assert compare(program, qmodel, X).outputs["output"] < 0.01
    assert relative_error(in_integers(qmodel, X, tmp_path), model(X)) < 0.01
    results = []
    for candidate in (quantize(program, X[:1], **FINE), model):
        torch.manual_seed(1)
        results.append(candidate.train()(X))
    assert relative_error(*results) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "form"),
    [(unet, "traced"), (squeeze_excite, "traced"), (sequence, "traced"), (reused, "program")],
)
def test_ordinary_networks(network, form):
    model = built(network).eval()
    qmodel = quantize(FORMS[form](model, X), X[:1], **FINE, trial=False)
    calibrate(qmodel, X)
    assert relative_error(qmodel(X), model(X)) < 0.01


class Reader(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.words, self.loop = nn.Embedding(9, 4), kind(4, 5, batch_first=True, bidirectional=True)
        self.head = nn.Linear(10, 2)

    def forward(self, tokens):
        return self.head(self.loop(self.words(tokens))[0][:, -1])


@pytest.mark.parametrize(
    ("kind", "form"), [(nn.LSTM, "program"), (nn.GRU, "scripted"), (nn.LSTM, "traced")]
)
def test_recurrent_layers_become_layers_again(kind, form):
    model, tokens = built(lambda: Reader(kind)).eval(), torch.randint(9, (6, 4))
    results = []
    for source in (model, FORMS[form](model, tokens)):
        qmodel = quantize(source, tokens[:1], 8, trial=False)
        calibrate(qmodel, tokens)
        results.append(qmodel(tokens))
    assert torch.equal(*results)


def test_scripted_parts_and_functions_within_a_model():
    @torch.jit.script
    def gate(x, gain: float = 2.0):
        return x * torch.sigmoid(gain * x)

    class Mixed(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = torch.jit.script(conv()), conv(4)

        def forward(self, x):
            return self.second(gate(self.first(x)))

    model = built(Mixed).eval()
    qmodel = quantize(model, X, **FINE, overrides={"first": 11})
    assert sorted(x.bits for x in quantized_layers(qmodel).values()) == [11, 12]
    assert relative_error(qmodel(X), model(X)) < 0.01
    assert isinstance(model.first, torch.jit.ScriptModule)
