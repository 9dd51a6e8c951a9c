"""`vecq-hw train`, run inside this process."""

import json
import signal

import numpy as np
import pytest
import safetensors
import safetensors.torch
import torch
from typer.testing import CliRunner

import vecq_hw
from tests.data.writers import noise, write_image
from tests.training import networks
from vecq_hw import VecQError
from vecq_hw.cli.main import app
from vecq_hw.data import read_dataset
from vecq_hw.quant import quantized_layers
from vecq_hw.training import load_model, predict
from vecq_hw.training.loop import Trainer

CHECKPOINT = "checkpoint.safetensors"
OWN = "tests.training.networks"


@pytest.fixture(scope="module")
def train(digits_file):
    def run(out, *options, architecture="digits-cnn", status=0):
        recipe = ["--epochs", 3, "--batch-size", 32, "--learning-rate", 0.01, "--device", "cpu"]
        words = ["train", architecture, "--data", digits_file, "--out", out, *recipe, *options]
        done = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
        assert done.exit_code == status, done.output
        return json.loads(done.stdout) if "--json" in options else done.output

    return run


@pytest.fixture(scope="module")
def finished(train, tmp_path_factory):
    out = tmp_path_factory.mktemp("run") / "out é"
    return out, train(out, "--augment", "affine", "--json")


def tensors(out):
    stored = safetensors.torch.load_file(out / CHECKPOINT)
    return {name: tensor.tolist() for name, tensor in stored.items()}


def test_it_ends_with_a_verified_model(finished):
    out, figures = finished
    assert figures["verification"]["passed"] and figures["verification"]["checked_torch"]
    assert sorted(figures["files"]) == sorted(file.name for file in out.glob("[!.]*"))
    assert {"model.onnx", "report.html", CHECKPOINT} <= set(figures["files"])
    assert figures["weight_bytes"] == (16 * 9 + 16 * 32 * 9 + 128 * 64 + 64 * 10) // 4
    y = vecq_hw.simulate(vecq_hw.compile_qonnx(out / "model.onnx"), np.load(out / "inputs.npy"))
    assert np.mean(y.argmax(1) == np.load(out / "labels.npy")) == figures["integer_accuracy"] > 0.85


def test_the_checkpoint_reloads_to_the_exported_model(finished, tmp_path):
    out, _ = finished
    model = load_model(out / CHECKPOINT)
    vecq_hw.export_qonnx(model, torch.zeros(1, 1, 8, 8), tmp_path / "again.onnx")
    x = np.load(out / "inputs.npy")
    graphs = map(vecq_hw.compile_qonnx, (out / "model.onnx", tmp_path / "again.onnx"))
    assert np.array_equal(*(vecq_hw.simulate(graph, x) for graph in graphs))


@pytest.mark.slow
def test_an_interrupted_run_resumes_to_the_same_bits(train, finished, tmp_path, monkeypatch):
    step = Trainer._step

    def interrupting(trainer, rows):
        if trainer.step in (26, 39):
            signal.raise_signal(signal.SIGINT if trainer.step == 26 else signal.SIGTERM)
        return step(trainer, rows)

    monkeypatch.setattr(Trainer, "_step", interrupting)
    options = ["--augment", "affine"]
    assert "Stopped at step 27 of 60" in train(tmp_path, *options, status=130)
    assert load_model(tmp_path / CHECKPOINT)(torch.zeros(1, 1, 8, 8)).isfinite().all()
    with pytest.raises(VecQError, match="unfinished run"):
        train(tmp_path, *options)
    with pytest.raises(VecQError, match="trained with augment affine, not none"):
        train(tmp_path, "--resume")
    assert "Stopped at step 40 of 60" in train(tmp_path, *options, "--resume", status=130)
    assert "% in integers" in train(tmp_path, *options, "--resume")
    assert tensors(tmp_path) == tensors(finished[0])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_resuming_on_other_data_is_refused(train, finished, digits_file, tmp_path):
    arrays = dict(np.load(digits_file))
    np.savez(tmp_path / "other.npz", **arrays | {"x_train": arrays["x_train"] / 2})
    with pytest.raises(VecQError, match="other data"):
        train(finished[0], "--augment", "affine", "--resume", "--data", tmp_path / "other.npz")


@pytest.mark.slow
def test_from_float_weights_to_mixed_precision(train, tmp_path):
    start = train(tmp_path / "float", "--weight-bits", 32, "--json")
    assert start["verification"] is None and not (tmp_path / "float/model.onnx").exists()
    options = ["--init", tmp_path / "float" / CHECKPOINT, "--epochs", 1, "--learning-rate", 1e-6]
    mixed = train(tmp_path / "mixed", *options, "--mixed", "--weight-bits", 3.5, "--json")
    assert mixed["verification"]["passed"] and mixed["integer_accuracy"] > 0.9
    assert len(set(mixed["weight_bits"].values())) > 1
    assert 3 < mixed["weight_bytes"] * 8 / 13_584 <= 3.5
    layers = quantized_layers(load_model(tmp_path / "mixed" / CHECKPOINT))
    assert {name: layer.bits for name, layer in layers.items()} == mixed["weight_bits"]


@pytest.mark.slow
def test_the_vgg_like_network_on_a_folder_of_images(train, tmp_path):
    for i in range(20):
        pixels = noise(9, 10 + i, 3, seed=i) // 2 + np.uint8([120, 0, 0] if i % 2 else [0, 0, 120])
        write_image(tmp_path / "photos" / ("red" if i % 2 else "blue") / f"{i}.jpg", pixels)
    options = ["--data", tmp_path / "photos", "--augment", "crop-flip", "--epochs", 2, "--json"]
    with pytest.raises(VecQError, match="--image-size"):
        train(tmp_path / "out", *options, architecture="vgg-like")
    figures = train(tmp_path / "out", *options, "--image-size", 8, architecture="vgg-like")
    assert figures["verification"]["passed"] and figures["held_out"]
    assert json.loads((tmp_path / "out/classes.json").read_text()) == ["blue", "red"]
    assert np.load(tmp_path / "out/inputs.npy").shape == (2, 3, 8, 8)


def test_an_own_model_with_float_activations(train, digits_file, tmp_path):
    options = ["--act-bits", 32, "--per-channel", "--lambda", 0.9, "--json"]
    figures = train(tmp_path, *options, architecture=f"{OWN}:Plain")
    assert figures["verification"] is None and (tmp_path / "model.onnx").exists()
    with pytest.raises(VecQError, match="Build that model and pass it too"):
        load_model(tmp_path / CHECKPOINT)
    model, test = (
        load_model(tmp_path / CHECKPOINT, networks.Plain(10)),
        read_dataset(digits_file).test,
    )
    assert quantized_layers(model)["conv"].figures()["lambda"] == pytest.approx([0.9] * 8)
    assert np.mean(predict(model, test).argmax(1) == test.labels) == figures["torch_accuracy"] > 0.8


@pytest.mark.parametrize(
    ("architecture", "options", "cause"),
    [
        ("lenet", [], "Choose one of lenet5"),
        ("nowhere:net", [], "No module named 'nowhere'"),
        (f"{OWN}:not_a_model", [], "returned a int"),
        (f"{OWN}:too_few_outputs", [], "the data has 10 classes"),
        ("alexnet", [], "at least 67 x 67"),
        ("mlp", ["--weight-bits", 17], "from 1 to 16"),
        ("mlp", ["--weight-bits", 2.5], "Add --mixed"),
        ("mlp", ["--mixed"], "--init"),
        ("mlp", ["--text"], "takes no text"),
        ("mlp", ["--lambda", "best"], "lambda must be"),
        ("mlp", ["--resume"], "no checkpoint to resume"),
        ("mlp", ["--device", "abacus"], "Cannot use the device 'abacus'"),
        ("mlp", ["--init", __file__], "not a sound safetensors file"),
    ],
)
def test_bad_requests_write_nothing(train, tmp_path, architecture, options, cause):
    with pytest.raises(VecQError, match=cause):
        train(tmp_path, *options, architecture=architecture)
    assert not list(tmp_path.iterdir())


def test_other_files_are_safe(train, finished, tmp_path):
    (tmp_path / "model.onnx").write_text("mine")
    with pytest.raises(VecQError, match="did not generate it"):
        train(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["model.onnx"]
    with pytest.raises(VecQError, match="another run: it was trained with weight_bits 2, not 32"):
        train(finished[0], "--weight-bits", 32)


def test_foreign_checkpoints_are_refused(train, finished, tmp_path):
    with pytest.raises(VecQError, match=r"no tensor 'fc1\.weight' of shape \(64, 64\)"):
        train(tmp_path, "--init", finished[0] / CHECKPOINT, architecture="mlp")
    with safetensors.safe_open(finished[0] / CHECKPOINT, "pt") as file:
        header = json.loads(file.metadata()["vecq_hw"])
    for change, cause in (({"version": 3}, "newer vecq-hw"), ({"task": 1}, "damaged header")):
        safetensors.torch.save_file({}, tmp_path / "c", {"vecq_hw": json.dumps(header | change)})
        with pytest.raises(VecQError, match=cause):
            load_model(tmp_path / "c")
