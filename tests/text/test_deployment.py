"""Text models from torch's own layers to every engine."""

import brevitas.export
import numpy as np
import onnx
import pytest
import torch
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.core.onnx_exec import execute_onnx
from qonnx.util.cleanup import cleanup_model
from torch import nn

import vecq_hw
from tests.support import need_tool
from vecq_hw import VecQError, ir
from vecq_hw.models import conv_lstm, plain_lstm
from vecq_hw.verify import verify

WORDS, LENGTH = 40, 20
TOKENS = torch.randint(WORDS, (12, LENGTH), generator=torch.Generator().manual_seed(0))


class Reader(nn.Module):
    """An embedding and an LSTM, used as `use(lstm, x)` says."""

    def __init__(self, use, features, **options):
        super().__init__()
        self.use = use
        self.embedding = nn.Embedding(WORDS, 6, padding_idx=0)
        self.lstm = nn.LSTM(6, 5, **{"batch_first": True, **options})
        self.head = nn.Linear(features, 3)

    def forward(self, tokens):
        return self.head(self.use(self.lstm, self.embedding(tokens)))


def from_zeros(lstm, x):
    lstm.flatten_parameters()
    zeros = torch.zeros(1, x.size(0), 5)
    return lstm(x, (zeros, zeros))[0][:, -1, :]


def from_constants(lstm, x):
    h, c = (torch.linspace(-end, end, 5).expand(1, x.size(0), 5) for end in (0.7, 3.3))
    return lstm(x[:, :3], (h, c))[1][0][0]


def both_ends(lstm, x):
    _, (h, _) = lstm(x)
    return torch.cat([h[-2], h[-1]], dim=1)


PAPER = {
    "conv_lstm": lambda: conv_lstm((LENGTH,), 2, WORDS, widths=(8, 6, 5)),
    "plain_lstm": lambda: plain_lstm((LENGTH,), 4, WORDS, widths=(8, 7, 6)),
}
OTHERS = {
    "last step": lambda: Reader(lambda lstm, x: lstm(x)[0][:, -1], 5),
    "every step": lambda: Reader(lambda lstm, x: lstm(x)[0], 5, bias=False),
    "mean of steps": lambda: Reader(lambda lstm, x: lstm(x)[0].mean(1), 5),
    "last cell": lambda: Reader(lambda lstm, x: lstm(x)[1][1].squeeze(0), 5),
    "given zeros": lambda: Reader(from_zeros, 5),
    "given constants": lambda: Reader(from_constants, 5),
    "time first": lambda: Reader(lambda f, x: f(x.transpose(0, 1))[0][-1], 5, batch_first=False),
    "stacked both ways": lambda: Reader(both_ends, 10, num_layers=2, bidirectional=True),
}


def converted(build, **options):
    """Weights are scaled up, so that the gates use their range as a trained model's do."""
    torch.manual_seed(0)
    model = build()
    nn.init.normal_(model.embedding.weight)
    for parameter in model.lstm.parameters():
        parameter.detach().mul_(3)
    model = vecq_hw.quantize(model, TOKENS[:2], trial=False, **options)
    vecq_hw.calibrate(model, [TOKENS])
    return model.eval()


def exported(model, folder, example=TOKENS[:1]):
    vecq_hw.export_qonnx(model, example, folder / "model.onnx")
    return folder / "model.onnx"


def assert_trained_outputs(outputs, model, rows):
    wanted = model(TOKENS).detach().numpy()
    assert len(np.unique(wanted[:rows], axis=0)) == rows
    np.testing.assert_allclose(outputs, wanted[:rows], atol=1e-5)


def execute(model, rows):
    source, result = model.graph.input[0].name, model.graph.output[0].name
    return np.concatenate([execute_onnx(model, {source: x[None]})[result] for x in rows])


@pytest.mark.slow
@pytest.mark.parametrize("name", PAPER)
@pytest.mark.usefixtures("unoptimized")
def test_the_papers_networks_are_exact_on_every_engine(name, tmp_path):
    need_tool("g++")
    model = converted(PAPER[name])
    graph = vecq_hw.compile_qonnx(exported(model, tmp_path))
    assert not graph.inexact
    for engine, original in (("numpy", model), ("c", None), ("hls", None)):
        result = verify(graph, TOKENS.numpy(), engine=engine, model=original)
        assert result.passed and not result.engine_mismatches, result.difference
        assert_trained_outputs(vecq_hw.simulate(graph, TOKENS.numpy(), engine), model, len(TOKENS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, options",
    [
        *((name, {}) for name in OTHERS),
        ("last step", {"weight_bits": 1}),
        ("last step", {"weight_bits": 4, "act_bits": 4, "per_channel": True}),
    ],
)
def test_usual_ways_to_use_an_lstm_compile(name, options, tmp_path):
    model = converted(OTHERS[name], **options)
    graph = vecq_hw.compile_qonnx(exported(model, tmp_path, TOKENS[:2]))
    result = verify(graph, TOKENS.numpy(), model=model)
    assert result.passed, result.difference
    assert_trained_outputs(vecq_hw.simulate(graph, TOKENS.numpy()), model, len(TOKENS))


@pytest.mark.slow
def test_verify_names_the_lstm_whose_weights_changed_since_the_export(tmp_path):
    model = converted(OTHERS["stacked both ways"])
    graph = vecq_hw.compile_qonnx(exported(model, tmp_path))
    model.lstm.cells[1].recurrent.weight.detach()[0].neg_()
    difference = verify(graph, TOKENS.numpy(), model=model).difference
    assert difference.against == "torch" and "lstm.cells.1" in difference.layer


@pytest.mark.slow
@pytest.mark.parametrize("build", [*PAPER.values(), OTHERS["stacked both ways"]])
def test_the_qonnx_executor_runs_the_file(build, tmp_path):
    model = converted(build)
    file = ModelWrapper(str(exported(model, tmp_path)))
    onnx.checker.check_model(file.model)
    for form in (file, cleanup_model(file)):
        assert_trained_outputs(execute(form, TOKENS[:3].numpy()), model, 3)


@pytest.mark.slow
@pytest.mark.parametrize("dynamo", [False, True])
def test_brevitas_own_exporter_writes_the_loop_too(dynamo, tmp_path):
    model, path = converted(PAPER["plain_lstm"]), str(tmp_path / "model.onnx")
    brevitas.export.export_qonnx(model, args=TOKENS[:1], export_path=path, dynamo=dynamo)
    assert_trained_outputs(execute(cleanup_model(ModelWrapper(path)), TOKENS[:3].numpy()), model, 3)
    assert_trained_outputs(vecq_hw.simulate(vecq_hw.compile_qonnx(path), TOKENS.numpy()), model, 12)


def test_the_papers_float_gates_export_but_do_not_compile(tmp_path):
    model = converted(PAPER["conv_lstm"], overrides={"lstm": {"state_bits": None}})
    path = exported(model, tmp_path)
    assert_trained_outputs(execute(ModelWrapper(str(path)), TOKENS[:3].numpy()), model, 3)
    with pytest.raises(VecQError, match=r"(?s)lstm.*state_bits"):
        vecq_hw.compile_qonnx(path)


@pytest.mark.slow
def test_code_does_not_grow_with_the_sequence(tmp_path):
    model, sizes = converted(PAPER["plain_lstm"]), {"c": [], "hls": []}
    for length in (LENGTH, 20 * LENGTH):
        graph = vecq_hw.compile_qonnx(
            exported(model, tmp_path, TOKENS[:1].repeat(1, length // LENGTH))
        )
        (scan,) = (node for node in graph.nodes if isinstance(node.op, ir.Scan))
        assert scan.inputs[0].pixels == length
        for target, statements in sizes.items():
            vecq_hw.generate(graph, target, folder := tmp_path / f"{target}{length}")
            sources = [f for f in folder.rglob("*") if f.suffix in (".c", ".cpp", ".h", ".hpp")]
            statements.append(sum(f.read_text().count(";") for f in sources))
    assert all(0 < long <= 1.02 * short for short, long in sizes.values()), sizes


@pytest.mark.slow
def test_a_token_outside_the_vocabulary_is_refused(tmp_path):
    graph = vecq_hw.compile_qonnx(exported(converted(PAPER["plain_lstm"]), tmp_path))
    for token in (WORDS, -1, 0.5):
        with pytest.raises(VecQError, match=rf"0 to {WORDS - 1}"):
            vecq_hw.simulate(graph, np.full((1, LENGTH), token))


@pytest.mark.parametrize("heads", [1, 2])
def test_layers_straight_after_an_embedding_need_no_quantizer(heads, tmp_path):
    class Heads(nn.Module):
        def __init__(self):
            super().__init__()
            self.embedding = nn.Embedding(WORDS, 3)
            self.heads = nn.ModuleList(nn.Linear(3 * LENGTH, 2) for _ in range(heads))

        def forward(self, tokens):
            rows = self.embedding(tokens).flatten(1)
            return [head(rows) for head in self.heads]

    model = vecq_hw.quantize(Heads(), TOKENS[:1], weight_bits=8)
    graph = vecq_hw.compile_qonnx(exported(model, tmp_path))
    result = verify(graph, TOKENS.numpy(), model=model)
    assert result.passed, result.difference
