"""Each refusal of `quantize` and `export_qonnx` is met, its advice is followed, and that works."""

import ast
import dataclasses
import re
import threading
from pathlib import Path
from unittest import mock

import brevitas.nn as qnn
import pytest
import torch
import torch.nn.functional as F
from brevitas.proxy.runtime_quant import DynamicActQuantProxyFromInjector
from brevitas.quant import Int8ActPerTensorFloat, ShiftedUint8ActPerTensorFloat
from torch import nn
from torch.nn.utils import parametrize
from torch.nn.utils.rnn import pack_padded_sequence

import vecq_hw
from tests.quant.networks import Net, conv, images
from vecq_hw import VecQError, calibrate, compile_qonnx, export_qonnx, quantize
from vecq_hw.conversion import refusals
from vecq_hw.data import DataDescription
from vecq_hw.nn import VecQConv2d, VecQIdentity, VecQReLU
from vecq_hw.quant import VecQWeight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

X = images(4)
PATH = Path("model.onnx")


def deployed(model, x=X, **options):
    qmodel = quantize(model, x[:1], **options)
    calibrate(qmodel, x)
    return exported(qmodel, x[:1])


def exported(model, x=X[:1], **options):
    export_qonnx(model, x, PATH, dynamo=False, **options)
    return compile_qonnx(PATH)


def after(function, **layers):
    """A model that applies `function(m, x)` to the result of a convolution."""
    return Net(lambda m, x: function(m, m.conv(x)), conv=conv(), **layers)


def swap(refused, advised, **options):
    """The step that is refused, and the one that the advice leads to."""
    return tuple(
        lambda step=step: deployed(
            nn.Sequential(conv(), step)
            if isinstance(step, nn.Module)
            else after(lambda m, x: step(x)),
            **options,
        )
        for step in (refused, advised)
    )


def options(refused, advised):
    return tuple(lambda given=given: deployed(conv(), **given) for given in (refused, advised))


def by_hand(step=lambda x: x, quantizer=VecQIdentity):
    layers = {"first": quantizer(), "conv": VecQConv2d(3, 4, 3)}
    model = Net(lambda m, x: m.conv(m.first(step(x))), **layers)
    model(X)
    return model


def changes_a_view(x):
    x[:, :2].mul_(3)
    return x


def writes_at_places(x):
    x[:, [0, 2]] = 0
    return x


def hooked(layer, hook):
    layer.register_forward_hook(hook)
    return layer


def with_hook_for_weights():
    layer = conv(4)
    layer.raw = layer._parameters.pop("weight")
    layer.weight = layer.raw.tanh()
    layer.register_forward_pre_hook(lambda m, _: setattr(m, "weight", m.raw.tanh()))
    return layer


def spoiled(model):
    next(model.parameters()).data.fill_(torch.nan)
    return model


def run_once(model):
    model(X)
    return model


def needs_two_samples(m, x):
    assert len(x) > 1 or not m.training
    return x


def shared_quantizer(share):
    first = qnn.QuantLinear(8, 8, weight_quant=VecQWeight)
    second = qnn.QuantLinear(8, 8, weight_quant=first.weight_quant if share else VecQWeight)
    return run_once(nn.Sequential(VecQIdentity(), first, VecQReLU(), second))


@dataclasses.dataclass
class Result:
    scores: torch.Tensor


class Program(nn.Module):
    def __init__(self, step):
        super().__init__()
        self.conv, self.step = conv(), step

    def forward(self, x, gain=1):
        return self.step(self.conv(x)) * gain


def program(step, *inputs, **settings):
    return deployed(torch.export.export(Program(step), inputs or (X[:2],), **settings))


@torch.jit.ignore
def in_python(x):
    return x.relu()


class CallsPython(nn.Module):
    def forward(self, x):
        return in_python(x)


CHANNELS = torch.tensor([True, False, True, False]).view(4, 1, 1)
TOKENS = torch.arange(12).view(4, 3)
#: A part of the message, the call that is refused, and the call that follows the advice.
ADVICE = {
    "takes a torch.nn.Module": (lambda: deployed(conv().state_dict()), lambda: deployed(conv())),
    "pass the float model": swap(VecQReLU(), nn.ReLU()),
    "run the model once first": (
        lambda: deployed(nn.Sequential(nn.LazyLinear(2))),
        lambda: deployed(run_once(nn.Sequential(nn.LazyLinear(2)))),
    ),
    "'weight' holds NaN.*sound checkpoint": (
        lambda: deployed(spoiled(conv())),
        lambda: deployed(conv()),
    ),
    "Keep files, locks and generators out": (
        lambda: deployed(after(lambda m, x: x, lock=threading.Lock())),
        lambda: deployed(after(lambda m, x: x)),
    ),
    "must be a tensor or a tuple": (
        lambda: quantize(conv(), (1, 3, 8, 8)),
        lambda: quantize(conv(), torch.zeros(1, 3, 32, 32)),
    ),
    "Pass what the model takes": (lambda: deployed(conv(), X[:, :2]), lambda: deployed(conv())),
    "weight_bits must be a whole number from 1 to 16": options(
        {"weight_bits": 0}, {"weight_bits": 1}
    ),
    "'auto', 'max' or 'search'": options({"act_statistic": "mean"}, {"act_statistic": "max"}),
    "'template', 'search' or a positive": options({"lambda_": 0}, {"lambda_": 0.5}),
    "Use at least 2 weight bits": options(
        {"weight_bits": 1, "zero_level": True}, {"weight_bits": 2, "zero_level": True}
    ),
    "must map the names of layers to bits": options(
        {"overrides": [8]}, {"overrides": {"layer": 8}}
    ),
    "has no option.*Use .'weight_bits'": options(
        {"overrides": {"layer": {"bits": 4}}}, {"overrides": {"layer": {"weight_bits": 4}}}
    ),
    "nearest layer names are.*'layer'": options(
        {"overrides": {"layr": 4}}, {"overrides": {"layer": 4}}
    ),
    "progress must be False or": options(
        {"calibration": X, "progress": "no"}, {"calibration": X, "progress": False}
    ),
    "Pass at least one batch": options({"calibration": []}, {"calibration": [X]}),
    "an array of samples, a list of batches": options({"calibration": 3}, {"calibration": X}),
    "Remove those samples": options({"calibration": X / (X > 0)}, {"calibration": X}),
    "Remove the samples on which the float model overflows": tuple(
        lambda x=x: quantize(
            Net(lambda m, x: m.conv(x.log()), conv=conv()), X.abs(), act_bits=None, calibration=x
        )
        for x in (X, X.abs())
    ),
    "register_parametrization": (
        swap(with_hook_for_weights(), None)[0],
        swap(None, parametrize.register_parametrization(conv(4), "weight", nn.Tanh()))[1],
    ),
    "return a tensor, or a tuple": swap(Result, lambda x: {"scores": x}),
    "choose with torch.where in place of `if`": swap(
        lambda x: x if x.mean() > 0 else -x,
        lambda x: torch.where(x.mean((1, 2, 3), keepdim=True) > 0, x, -x),
    ),
    "multiply by a random mask": (
        lambda: deployed(
            after(lambda m, x: x if m.training and torch.rand(1) < 0.5 else x + x.relu())
        ),
        lambda: deployed(
            after(lambda m, x: x + (x.relu() * (torch.rand(1) >= 0.5) if m.training else x.relu()))
        ),
    ),
    "build the tensor with torch.cat or torch.where": swap(
        writes_at_places, lambda x: torch.where(CHANNELS, 0, x)
    ),
    "change no view of a tensor in place": swap(
        changes_a_view, lambda x: torch.cat([3 * x[:, :2], x[:, 2:]], 1)
    ),
    "at another batch size.*x.size.0. for len": swap(
        lambda x: torch.cat([x, x.new_ones(len(x), 1, 8, 8)], 1),
        lambda x: torch.cat([x, x.new_ones(x.size(0), 1, 8, 8)], 1),
    ),
    "turn off auxiliary outputs": (
        lambda: deployed(after(lambda m, x: (x, x.relu()) if m.training else x)),
        lambda: deployed(after(lambda m, x: x)),
    ),
    "keep only dropout, noise and BatchNorm": (
        lambda: deployed(after(lambda m, x: x * 2 if m.training else x)),
        lambda: deployed(after(lambda m, x: x * torch.rand_like(x) * 2 if m.training else x)),
    ),
    "something else here in training": (
        lambda: deployed(
            after(lambda m, x: x + m.noise(torch.rand(1)) if m.training else x, noise=nn.Tanh())
        ),
        lambda: deployed(after(lambda m, x: x + torch.rand(1).tanh() if m.training else x)),
    ),
    "an example of at least two samples": (
        lambda: quantize(after(needs_two_samples), X[:1]),
        lambda: quantize(after(needs_two_samples), X[:2]),
    ),
    "remove hooks that change": swap(hooked(conv(4), lambda m, x, y: 2 * y), conv(4)),
    "remove any hook": tuple(
        lambda layer=layer: quantize(layer, X, act_bits=None)
        for layer in (hooked(conv(), lambda m, x, y: 2 * y), conv())
    ),
    "use torch.topk": swap(lambda x: x.sort(descending=True)[0], lambda x: x.topk(8)[0]),
    "resize with mode 'nearest', 'linear' or 'bilinear'": swap(
        nn.Upsample(9, mode="bicubic"), nn.Upsample(9, mode="bilinear")
    ),
    "round with torch.floor": swap(lambda x: x.abs().long(), lambda x: x.abs().floor()),
    "give an embedding an integer input of its own": tuple(
        lambda x=x: deployed(Net(lambda m, x: m.table(x.long()), table=nn.Embedding(12, 4)), x)
        for x in (TOKENS.float(), TOKENS)
    ),
    "use nn.Embedding and a mean": (
        lambda: deployed(nn.EmbeddingBag(12, 4), TOKENS),
        lambda: deployed(Net(lambda m, x: m.table(x).mean(1), table=nn.Embedding(12, 4)), TOKENS),
    ),
    "use F.interpolate": swap(
        lambda x: F.max_unpool2d(*F.max_pool2d(x, 2, return_indices=True), 2),
        lambda x: F.interpolate(F.max_pool2d(x, 2), scale_factor=2),
    ),
    "fold the frames into the channels": (
        lambda: deployed(nn.Conv3d(1, 2, 3), X[:, None]),
        lambda: deployed(Net(lambda m, x: m.conv(x.flatten(1, 2)), conv=conv()), X[:, None]),
    ),
    "lgamma.*has no integer form.*nor have 'cumsum'.*move it out": swap(
        lambda x: x.lgamma().cumsum(1), lambda x: x
    ),
    "use such a layer": (
        lambda: quantize(nn.Conv3d(1, 2, 3), X[:, None], act_bits=None),
        lambda: quantize(conv(), X, act_bits=None),
    ),
    "track_running_stats=True": (
        lambda: quantize(nn.BatchNorm1d(8, track_running_stats=False), X[:, 0, 0]),
        lambda: deployed(nn.Sequential(nn.BatchNorm1d(8), nn.Linear(8, 2)), X[:, 0, 0]),
    ),
    "would not deploy.*Clamp what goes into": swap(torch.log, lambda x: x.clamp(min=0.01).log()),
    "would not deploy.*clip the input first": swap(
        torch.reciprocal, lambda x: x.clamp(min=0.01).reciprocal()
    ),
    "Leave the batch axis alone": swap(
        lambda x: x - x.mean(0, True), lambda x: x - x.mean(1, True)
    ),
    "draw them only if self.training": (
        lambda: deployed(after(lambda m, x: x + torch.randn_like(x))),
        lambda: deployed(after(lambda m, x: x + torch.randn_like(x) if m.training else x)),
    ),
    "give F.dropout training=self.training": (
        lambda: deployed(after(lambda m, x: F.dropout(x))),
        lambda: deployed(after(lambda m, x: F.dropout(x, training=m.training))),
    ),
    "batch_first=True": tuple(
        lambda first=first: deployed(
            Net(lambda m, x: m.gru(x[:, 0, :2])[0], gru=nn.GRU(8, 2, batch_first=first))
        )
        for first in (False, True)
    ),
    "pad the sequences at their start": tuple(
        lambda step=step: deployed(
            Net(lambda m, x: m.gru(step(x))[1][0], gru=nn.GRU(8, 2, batch_first=True)), X[:, 0]
        )
        for step in (lambda x: pack_padded_sequence(x, [8] * len(x), True), lambda x: x)
    ),
    "takes only samples of shape.*an example of the size that you need": (
        lambda: quantize(after(lambda m, x: x * int(x.size(2))), X)(images(1, 4)),
        lambda: quantize(after(lambda m, x: x * int(x.size(2))), images(1, 4))(images(1, 4)),
    ),
    "only tensors as inputs": (lambda: program(torch.relu, X[:2], 2), lambda: program(torch.relu)),
    "dynamic_shapes=": (
        lambda: program(lambda x: x[: x.size(0)].narrow(0, 0, x.size(0))),
        lambda: program(
            lambda x: x[: x.size(0)].narrow(0, 0, x.size(0)),
            dynamic_shapes=[{0: torch.export.Dim.DYNAMIC}],
        ),
    ),
    "branches or loops.*choose with torch.where": (
        lambda: program(lambda x: torch.cond(x.sum() > 0, torch.sin, torch.cos, [x])),
        lambda: program(lambda x: torch.where(x.sum((1, 2, 3), True) > 0, x.sin(), x.cos())),
    ),
    "pass the Python model": (
        lambda: deployed(torch.jit.script(nn.Sequential(conv(), CallsPython()))),
        lambda: deployed(nn.Sequential(conv(), CallsPython())),
    ),
    # The export of models that were built by hand.
    "must be a vecq_hw.data.DataDescription": (
        lambda: exported(by_hand(), description={}),
        lambda: exported(by_hand(), description=DataDescription()),
    ),
    "Use only operators that ONNX has": (
        lambda: exported(by_hand(torch.lgamma)),
        lambda: exported(by_hand(torch.sigmoid)),
    ),
    "would differ.*without branches": (
        lambda: exported(by_hand(lambda x: x if x.max() < 9 else -x)),
        lambda: exported(by_hand(lambda x: torch.where(x < 9, x, -x))),
    ),
    "pass a real sample": (
        lambda: exported(by_hand(lambda x: (x - 90).log())),
        lambda: exported(by_hand(lambda x: (x - 90).log()), X[:1] + 99),
    ),
    "Pass weight_quant=VecQWeight to each": (
        lambda: exported(shared_quantizer(True)),
        lambda: exported(shared_quantizer(False)),
    ),
    "use operators and rounding modes that QONNX has": tuple(
        lambda mode=mode: exported(
            by_hand(quantizer=lambda: qnn.QuantIdentity(float_to_int_impl_type=mode))
        )
        for mode in ("dpu", "round")
    ),
    "use quantizers with fixed scales": tuple(
        lambda kind=kind: exported(by_hand(quantizer=lambda: qnn.QuantIdentity(act_quant=kind)))
        for kind in (
            Int8ActPerTensorFloat.let(proxy_class=DynamicActQuantProxyFromInjector),
            ShiftedUint8ActPerTensorFloat,
        )
    ),
}
#: These need torch.export or the dynamo exporter, which takes seconds to load.
SLOW = ("would not deploy.*Clamp", "only tensors as", "dynamic_shapes", "branches or loops")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)


def refusal(call, message=None):
    with pytest.raises(VecQError, match=message) as caught:
        call()
    return caught.value


@pytest.mark.parametrize(
    "message", [pytest.param(m, marks=[pytest.mark.slow] * m.startswith(SLOW)) for m in ADVICE]
)
def test_the_advice_works(message):
    refused, advised = ADVICE[message]
    refusal(refused, message)
    assert not PATH.exists()
    assert advised() is not None


@pytest.mark.parametrize(
    "step",
    [
        lambda m, x: x.lgamma(),
        lambda m, x: m.pair(x, x),
        lambda m, x: m.volume(x[:, None]) + F.conv3d(x[:, None], m.kernel),
        lambda m, x: m.encoder(x[:, 0]).cumsum(1),
        lambda m, x: x.reciprocal(),
        lambda m, x: x.softmax(0),
    ],
)
def test_the_arguments_that_a_refusal_offers_give_a_model_that_trains(step):
    layers = {"pair": nn.Bilinear(8, 8, 2), "volume": nn.Conv3d(1, 2, 3)}
    layers |= {"encoder": nn.TransformerEncoderLayer(8, 2, 8, batch_first=True)}
    model = after(step, **layers, kernel=nn.Parameter(torch.ones(2, 1, 3, 3, 3)))
    text = str(refusal(lambda: quantize(model, X)))
    offered = re.findall(r"(act_bits|overrides|trial)=(None|False|\{.*?\})", text)
    qmodel = quantize(model, X, **{name: ast.literal_eval(value) for name, value in offered})
    qmodel(X).nan_to_num().sum().backward()
    assert offered and qmodel.conv.weight.grad is not None


def test_what_torch_raises_unexpectedly_is_explained():
    with mock.patch("torch.fx.Graph.graph_copy", side_effect=KeyError("node")):
        refusal(lambda: quantize(conv(), X), "cannot be converted: KeyError")
    refusal(lambda: quantize(after(lambda m, x: {}["missing"]), X), "does not run.*'missing'")


def test_every_hint_is_followed_here():
    for hint in refusals._HINTS.values():
        assert any(re.search(message, hint) for message in ADVICE), hint


def test_every_refusal_in_the_source_is_met_here():
    package = Path(vecq_hw.__file__).parent
    files = [*package.glob("conversion/**/*.py"), *package.glob("export/*.py")]
    phrases = [part for message in ADVICE for part in message.split(".*") if len(part) > 10]
    unmet = []
    # Those of `compare`, `verify` and recurrent states have tests of their own.
    apart = ("replay.py", "batch_first.py")
    for path in (x for x in files if x.parent.name != "comparison" and x.name not in apart):
        for call in ast.walk(ast.parse(path.read_text())):
            if getattr(getattr(call, "func", None), "id", "") in ("VecQError", "UnsupportedError"):
                text = ast.unparse(call)
                if not any(re.search(phrase, text) for phrase in phrases):
                    unmet.append(text)
    assert unmet == []
