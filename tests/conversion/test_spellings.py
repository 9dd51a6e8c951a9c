"""Whatever the compiler takes, `quantize` takes, in every spelling."""

import copy
import inspect
import os

import pytest
import torch
from torch import nn

from tests.conversion.spellings import SPELLINGS
from tests.conversion.trained import relative_error
from tests.quant.networks import Net, built
from vecq_hw import compile_qonnx, export_qonnx, quantize, simulate
from vecq_hw.compiler.lowering import HANDLERS, finn, qdq, quantizers
from vecq_hw.quant.calibration import measure_ranges

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::DeprecationWarning")

#: Quantizers and loops, which `quantize` writes itself, and the nodes of other tools' dialects.
NOT_FROM_TORCH = {*quantizers.HANDLERS, *qdq.HANDLERS, *finn.HANDLERS, "Scan", "MoveChannels"}
OPERATORS = sorted(HANDLERS.keys() - NOT_FROM_TORCH)
X = torch.randn(16, 2, 4, 4, generator=torch.Generator().manual_seed(0))


class Branches(nn.Module):
    """Each spelling between two layers, with an output of its own."""

    def __init__(self, spellings):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second = nn.Conv2d(2, 4, 1), nn.Conv2d(2, 4, 1)
        self.spellings = copy.deepcopy(spellings)
        self.parts = nn.ModuleList(x for x in self.spellings if isinstance(x, nn.Module))
        self.heads = nn.ModuleList(nn.LazyLinear(8) for _ in spellings)
        self.eval()(X)

    def forward(self, images):
        results = {}
        for index, (spelling, head) in enumerate(zip(self.spellings, self.heads, strict=True)):
            plain = inspect.isfunction(spelling) and "y" in inspect.signature(spelling).parameters
            operands = [self.first(images), *([self.second(images)] if plain else [])]
            name = getattr(spelling, "__name__", type(spelling).__name__)
            results[f"{index} {name}"] = head(spelling(*operands).flatten(1))
        return results


def groups(count):
    return [pytest.param(OPERATORS[i::count], id=f"group {i}") for i in range(count)]


def model_of(operators, chosen=lambda spellings: spellings):
    return Branches([x for name in operators for x in chosen(SPELLINGS[name])])


def to_deploy(spellings):
    """The first and the last of an operator's spellings, or with VECQ_HW_EXAMPLES set, all."""
    return spellings if os.getenv("VECQ_HW_EXAMPLES") else spellings[:: max(1, len(spellings) - 1)]


def assert_deploys(model, qmodel, folder, tolerance):
    measure_ranges(qmodel, X)
    export_qonnx(qmodel, X[:1], folder / "model.onnx", dynamo=False)
    results = simulate(compile_qonnx(folder / "model.onnx"), X.numpy())
    errors = {name: relative_error(results[name], y.float()) for name, y in model(X).items()}
    assert {name: error for name, error in errors.items() if not error < tolerance} == {}


def test_every_operator_of_the_compiler_has_spellings():
    assert sorted(SPELLINGS) == OPERATORS


@pytest.mark.slow
@pytest.mark.parametrize("operators", groups(8))
def test_every_spelling_converts(operators):
    """`quantize` itself holds each layer to the float model."""
    model = model_of(operators)
    qmodel = quantize(model, X[:1], trial=False)
    assert list(qmodel(X)) == list(model(X))
    assert not any(type(module) in (nn.Linear, nn.Conv2d) for module in qmodel.modules())


@pytest.mark.slow
@pytest.mark.parametrize("operators", groups(12))
def test_every_operator_deploys(operators, tmp_path):
    """The tolerance is for comparisons, where a value next to the threshold changes sides."""
    model = model_of(operators, to_deploy)
    qmodel = quantize(model, X[:1], 12, 8, input_bits=14, trial=False)
    assert_deploys(model, qmodel, tmp_path, 0.25)


def test_functions_that_jump_may_end_a_model(tmp_path):
    def forward(m, x):
        y = [m.conv(x) for _ in range(6)]
        return {
            "verdict": y[0].sigmoid() > 0.5,
            "spikes": (y[1] > 0).float(),
            "signs": torch.where(y[2].tanh() > 0, 1.0, -1.0),
            "leaky": torch.where(y[3] > 0, y[3], 0.1 * y[3]),
            "rounded": y[4].sigmoid().round(),
            "shrunk": nn.functional.hardshrink(y[5], 0.1),
        }

    model = built(lambda: Net(forward, conv=nn.Conv2d(2, 4, 1))).eval()
    qmodel = quantize(model, X[:1], 12, input_bits=14, trial=False)
    assert_deploys(model, qmodel, tmp_path, 0.2)
