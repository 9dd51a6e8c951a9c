"""A program against the first release's API, commands and generated C. It must keep working."""

import json
import math
import subprocess

import brevitas.nn as qnn
import numpy as np
import onnx
import pytest
import torch
from torch import nn

import vecq_hw
from tests.released.networks import cnn
from tests.released.stored import FILES, RUNS, command, command_options, signatures
from tests.support import need_tool
from vecq_hw import data, errors, hardware, models, quant, training
from vecq_hw import nn as layers
from vecq_hw.backends import c
from vecq_hw.report import write_report
from vecq_hw.sim import layer_codes
from vecq_hw.verify import Difference, QuantizerCheck, Verification, verify

INTERFACE = json.loads((FILES / "interface.json").read_text())
RUN = FILES / "runs/quantized"
MODEL, X, LABELS = RUN / "model.onnx", np.load(RUN / "inputs.npy"), np.load(RUN / "labels.npy")
SAMPLES = ("--input", RUN / "inputs.npy")


@pytest.fixture(scope="module")
def graph():
    return vecq_hw.compile_qonnx(MODEL)


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def test_every_call_still_binds():
    for name, signature in signatures().items():
        then = INTERFACE["functions"][name]
        assert list(signature.parameters)[: len(then["positional"])] == then["positional"], name
        signature.bind(*then["positional"])
        signature.bind(**dict.fromkeys(then["all"]))
        signature.bind(**dict.fromkeys(then["required"]))


def test_every_option_remains_and_no_more_are_required():
    now = command_options()
    for name, then in INTERFACE["commands"].items():
        assert then.keys() <= now[name].keys(), name
        assert all(then.get(option) for option, required in now[name].items() if required), name


def test_from_a_float_model_to_integers(tmp_path):
    x = torch.from_numpy(X)
    options = {"per_channel": True, "lambda_": 0.4, "act_statistic": "max", "input_bits": 6}
    options |= {"input_signed": False, "overrides": {"0": 8, "5": {"act_bits": 4}}}
    model = vecq_hw.quantize(cnn(), x[:1], weight_bits=3, act_bits=5, **options)
    vecq_hw.calibrate(model, [x], batch_norm=True)
    quant.set_weight_bits(model, {"7": 4})
    figures = {name: layer.figures() for name, layer in quant.quantized_layers(model).items()}
    assert {name: entry["bits"] for name, entry in figures.items()} == {"0": 8, "5": 3, "7": 4}
    assert {"lambda", "sigma", "alpha", "orientation_loss", "modulus_loss"} <= figures["5"].keys()
    vecq_hw.export_qonnx(model, x[:1], tmp_path / "model.onnx", dynamo=False)
    graph = vecq_hw.compile_qonnx(onnx.load(tmp_path / "model.onnx"), input_format=None)
    assert not graph.inexact and graph.macs == 4 * 9 * 16 + 16 * 6 + 6 * 3
    assert 36 + 96 + 18 < graph.weight_bits <= 8 * 36 + 3 * 96 + 4 * 18
    edges = [(edge.name, edge.shape) for edge in (*graph.input_edges, *graph.output_edges)]
    assert edges == [("input", (1, 4, 4)), ("output", (3,))]
    done = []
    y = vecq_hw.simulate(graph, {"input": X}, engine="numpy", plan=None, progress=done.append)
    assert sum(done) == len(X)
    assert y == pytest.approx(model.eval()(x).detach().numpy(), abs=0.05)
    assert [check.bits for check in verify(graph, X, model=model).quantizers] == [6, 5, 4]


def test_the_method():
    weights = torch.tensor([-1.2, -0.3, 0.3, 1.2])
    direction = quant.steer(weights, 2, 1.0)
    assert direction.tolist() == [-1.5, -0.5, 0.5, 1.5]
    assert quant.drive(weights, direction).item() == pytest.approx(0.78)
    assert quant.template_lambda(2) == pytest.approx(0.9957, abs=1e-4)
    solved = quant.vecq(weights, 2, "template", None)
    assert torch.allclose(solved.value, solved.alpha * solved.direction)
    assert solved.sigma > 0 and solved.lambda_ == pytest.approx(0.9957, abs=1e-4)
    parts = [f(weights, solved.value) for f in (quant.orientation_loss, quant.modulus_loss)]
    assert quant.vector_loss(weights, solved.value).item() == pytest.approx(sum(parts).item())


def test_layers_built_by_hand():
    options = {"weight_bit_width": 3, "weight_per_channel": True, "weight_lambda_": "search"}
    activation = {"statistic": "search", "momentum": 0.2, "return_quant_tensor": False}
    model = nn.Sequential(
        layers.VecQIdentity(bit_width=6, max_value=math.inf, **activation),
        *(layers.VecQConv2d(1, 4, 3, **options), layers.VecQConvTranspose2d(4, 4, 2, **options)),
        *(nn.GroupNorm(2, 4), layers.VecQReLU(bit_width=4, max_value=6, **activation)),
        *(nn.Flatten(2), layers.VecQConv1d(4, 2, 3), layers.VecQConvTranspose1d(2, 2, 2)),
        qnn.QuantLinear(8, 5, weight_quant=quant.VecQWeight, **options),
        layers.VecQLinear(5, 3, **options),
    )
    x = torch.from_numpy(X)
    assert model(x).shape == (16, 2, 3)
    assert quant.freeze_norms(model, [x]) == ["3"]
    small, large = layers.VecQShared(layers.VecQIdentity(bit_width=2))(x / 100, x)
    assert not small.any() and large.any()
    embedded = layers.VecQEmbedding(9, 4, weight_bit_width=2)(torch.randint(9, (2, 5)))
    lstm = layers.VecQLSTM(4, 3, batch_first=True, bidirectional=True, state_bits=6)
    assert lstm(embedded)[0].shape == (2, 5, 6)
    assert layers.VecQLSTM.from_float(nn.LSTM(4, 3))(embedded)[1][0].shape == (1, 5, 3)


def test_the_architectures():
    classifiers = (models.lenet5, models.vgg_like, models.alexnet, models.mlp, models.digits_cnn)
    with torch.device("meta"):
        for build in (*classifiers, models.narrow_resnet, models.narrow_mobilenet):
            assert build(shape=(3, 96, 96), classes=7)(torch.zeros(2, 3, 96, 96)).shape == (2, 7)
        assert models.small_unet((3, 8, 8), 2, 4)(torch.zeros(2, 3, 8, 8)).shape == (2, 2, 8, 8)
    for build in (models.conv_lstm, models.plain_lstm):
        model = build((12,), 3, 20, widths=(4, 4, 4))
        assert model(torch.zeros(2, 12, dtype=torch.int64)).shape == (2, 3)


def test_data_and_training():
    assert np.array_equal(data.read_inputs(RUN / "inputs.npy", (1, 4, 4), None, raw=False), X)
    assert np.array_equal(data.read_labels(RUN / "labels.npy"), LABELS)
    texts, words = data.read_text_dataset(FILES / "reviews.csv", vocabulary=10, length=6)
    assert isinstance(words, data.Vocabulary) and texts.held_out
    assert (list(texts.classes), texts.train.shape, len(words)) == (["bad", "good"], (6,), 10)
    images = data.read_dataset(FILES / "images.npz", image_size=None, as_images=True)
    assert isinstance(images, data.Dataset)
    train, held_out = data.Samples(*images.train.batch()).split(16)
    recipe = training.Recipe(12, 16, 0.03, 0.01, 0.0, "none", bfloat16=False, seed=1)
    model, steps = vecq_hw.quantize(cnn(), torch.zeros(1, *train.shape), 4), []
    losses = training.fit(model, train, recipe, loss=nn.CrossEntropyLoss(), advance=steps.append)
    assert len(losses) == 12 and sum(steps) == recipe.steps(len(train))
    assert training.accuracy(training.predict(model, held_out, 5), held_out.labels) > 0.8
    bits = training.choose_bits(model, train.batch(slice(32))[0], mean_bits=3, choices=[2, 4])
    assert bits.keys() == {"0", "5", "7"} and set(bits.values()) == {2, 4}


def test_verification_plan_and_report(graph, tmp_path):
    result = verify(graph, X, LABELS, "numpy", model=None, plan=None, progress=None)
    assert isinstance(result, Verification) and result and result.passed
    assert (result.samples, result.agreeing, result.engine) == (16, 16, "numpy")
    assert (result.difference, result.engine_mismatches, result.inexact) == (None, 0, ())
    assert result.float_accuracy == result.integer_accuracy == max(result.accuracy.values()) == 1
    assert result.largest_output_gap < 0.1 and result.to_json()["passed"]
    check = result.quantizers[0]
    assert isinstance(check, QuantizerCheck) and (check.values, check.wrong) == (X.size, 0)
    assert check.on_boundary + check.saturated < check.values
    assert next(iter(layer_codes(graph, X).values())).shape == X.shape

    plan = hardware.make_plan(graph, fps=100_000, clock_mhz=150, part="PYNQ-Z2")
    assert isinstance(plan, hardware.Plan) and plan.fps >= 100_000 and not plan.warnings
    assert plan.figures()["cycles"] == plan.cycles and plan.bottleneck.label
    vecq_hw.generate(graph, "hls", tmp_path / "hls", name="digits", plan=plan, x=X)
    assert hardware.read_plan(tmp_path / "hls/plan.json", graph).cycles == plan.cycles
    write_report(tmp_path / "report.html", graph, verification=result, plan=plan)
    assert "conv1" in (tmp_path / "report.html").read_text()


def test_a_failed_verification_names_the_difference(graph):
    other = training.load_model(RUN / "checkpoint.safetensors")
    other.norm1.bias.data += 1
    difference = verify(graph, X, model=other).difference
    assert isinstance(difference, Difference) and difference.simulated != difference.other
    assert difference.layer and difference.node and difference.against
    assert difference.sample < len(X) and len(difference.position) == 3


def test_errors_and_warnings(graph):
    assert issubclass(errors.UnsupportedError, vecq_hw.VecQError)
    assert issubclass(errors.MissingToolError, vecq_hw.VecQError)
    with pytest.raises(vecq_hw.VecQError):
        vecq_hw.simulate(graph, np.zeros((2, 5)))
    with pytest.warns(errors.SaturationWarning):
        vecq_hw.simulate(graph, X * 255)


FIRMWARE = """
#include <stdio.h>
#include "digits.h"

static digits_arena arena;

int main(void)
{
    float image[DIGITS_INPUT0_SIZE], logits[DIGITS_OUTPUT0_SIZE];
    int8_t input[DIGITS_INPUT0_SIZE];
    int16_t output[DIGITS_OUTPUT0_SIZE];
    if (sizeof arena != DIGITS_ARENA_BYTES || DIGITS_INPUT0_MIN >= DIGITS_INPUT0_MAX)
        return 1;
    while (fread(image, sizeof image, 1, stdin) && digits_encode_input0(image, input) >= 0) {
        digits_run(input, output, &arena);
        digits_decode_output0(output, logits);
        fwrite(logits, sizeof logits, 1, stdout);
    }
    return 0;
}
"""


def test_firmware_against_the_generated_c(graph, tmp_path):
    vecq_hw.generate(graph, "c", tmp_path, name="digits")
    (tmp_path / "main.c").write_text(FIRMWARE)
    sources = ["main.c", "digits.c", "digits_edges.c"]
    subprocess.run([need_tool("cc"), "-Werror", *sources, "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.check_output([tmp_path / "a.out"], input=X.tobytes())
    y = np.frombuffer(printed, np.float32).reshape(-1, 3)
    assert y == pytest.approx(vecq_hw.simulate(graph, X), abs=1e-5)
    assert c.footprint(graph).weight_bytes >= graph.weight_bits // 8
    (codes,) = c.load(graph, threads=1, kernels="plain")([np.zeros((5, 4, 4, 1), int)])
    assert codes.shape == (5, 1, 1, 3)


def test_the_commands(tmp_path):
    assert command("--version").startswith("vecq-hw ")
    assert json.loads(command("inspect", MODEL, "--json"))["layers"]
    aims = ("--fps", 1000, "--clock-mhz", 50, "--part", "KV260")
    out = ("--out", tmp_path / "rtl", "--name", "net", "--raw-pixels", "--json")
    figures = json.loads(command("generate", MODEL, "--target", "verilog", *SAMPLES, *aims, *out))
    assert figures["plan"]["fps"] >= 1000
    common = (MODEL, *SAMPLES, "--limit", 4, "--engine", "numpy", "--raw-pixels")
    command("simulate", *common, "--output", tmp_path / "y.npy", "--dump", tmp_path / "codes.npz")
    assert np.load(tmp_path / "y.npy").shape == (4, 3) and len(np.load(tmp_path / "codes.npz")) == 4
    figures = json.loads(command("verify", *common, "--labels", RUN / "labels.npy", "--json"))
    assert figures["passed"] and figures["samples"] == 4
    out = ("--plan", tmp_path / "rtl/plan.json", "--out", tmp_path / "report.html")
    command("report", *common, "--labels", RUN / "labels.npy", *out)
    assert "conv1" in (tmp_path / "report.html").read_text()


def test_the_options_of_train(tmp_path):
    options = ("--init", FILES / "runs/float/checkpoint.safetensors", "--epochs", 1, "--seed", 3)
    options += ("--mixed", "--weight-bits", 3.5, "--act-bits", 6, "--per-channel")
    options += ("--lambda", "search", "--weight-decay", 0, "--label-smoothing", 0)
    options += ("--augment", "flip", "--verify-samples", 5, "--device", "cpu", "--json")
    figures = json.loads(command("train", *RUNS["float"], *options, "--out", tmp_path))
    assert figures["verification"]["passed"] and figures["verification"]["samples"] == 5
    written = {"model.onnx", "report.html", "checkpoint.safetensors", "inputs.npy", "classes.json"}
    assert written <= set(figures["files"])
