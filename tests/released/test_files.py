"""Files that the first release wrote still open, and mean what they meant."""

import json
import shutil

import numpy as np
import pytest
import safetensors.torch
import torch

import vecq_hw
from tests.released.networks import CONVERSIONS, cnn, text
from tests.released.stored import FILES, RUNS, command
from vecq_hw.data import Vocabulary
from vecq_hw.hardware import read_plan
from vecq_hw.training import load_model
from vecq_hw.verify import verify

EXPECTED = dict(np.load(FILES / "expected.npz"))
CHECKPOINT = "checkpoint.safetensors"


def assert_same_in_float32(outputs, expected):
    """On another processor a sum may round the other way, and move one code of one sample."""
    errors = (np.abs(np.asarray(outputs) - expected) / np.abs(expected).max(0).clip(1e-3)).max(1)
    assert expected.std(0).max() > 1e-3
    assert (errors > 1e-4).sum() <= 1 and errors.max() < 0.1, errors


def restored(name):
    model = CONVERSIONS[name].fresh(seed=1)
    model.load_state_dict(safetensors.torch.load_file(FILES / f"state_dicts/{name}.safetensors"))
    return model.eval()


def copied_run(name, folder):
    return shutil.copytree(FILES / "runs" / name, folder / name)


@pytest.mark.parametrize("name", CONVERSIONS)
def test_a_state_dict_loads_strictly_and_gives_its_outputs(name):
    y = restored(name)(torch.from_numpy(EXPECTED[f"{name}.x"]))
    assert_same_in_float32(y.detach(), EXPECTED[f"{name}.y"])


@pytest.mark.parametrize("name", CONVERSIONS)
@pytest.mark.slow
def test_a_loaded_state_dict_saves_and_loads_again(name):
    model = CONVERSIONS[name].fresh(seed=2)
    model.load_state_dict(restored(name).state_dict())
    y = model.eval()(torch.from_numpy(EXPECTED[f"{name}.x"]))
    assert_same_in_float32(y.detach(), EXPECTED[f"{name}.y"])


# The release could not compile these two either.
@pytest.mark.parametrize("name", sorted(CONVERSIONS.keys() - {"weights_only", "log_first"}))
@pytest.mark.slow
def test_a_loaded_state_dict_deploys(name, tmp_path):
    x = EXPECTED[f"{name}.x"]
    vecq_hw.export_qonnx(restored(name), torch.from_numpy(x[:1]), tmp_path / "model.onnx")
    y = vecq_hw.simulate(vecq_hw.compile_qonnx(tmp_path / "model.onnx"), x)
    assert_same_in_float32(y, EXPECTED[f"{name}.y"])


@pytest.mark.parametrize("path", sorted(FILES.glob("qonnx/*.onnx")), ids=lambda path: path.stem)
def test_a_qonnx_file_gives_its_outputs_and_verifies_against_its_model(path):
    graph, x = vecq_hw.compile_qonnx(path), EXPECTED[f"{path.stem}.x"]
    assert vecq_hw.simulate(graph, x) == pytest.approx(EXPECTED[f"{path.stem}.simulated"], 1e-6)
    result = verify(graph, x, model=restored(path.stem))
    assert result.passed, result.difference


@pytest.mark.parametrize(
    ("name", "build"), [("quantized", None), ("float", cnn), ("text", lambda: text(vocabulary=16))]
)
def test_a_checkpoint_gives_its_outputs(name, build):
    run = FILES / "runs" / name
    model = load_model(run / CHECKPOINT, build and build())
    y = model(torch.from_numpy(np.load(run / "inputs.npy")))
    assert_same_in_float32(y.detach(), EXPECTED[f"runs/{name}.y"])


@pytest.mark.parametrize("name", ["quantized", "text"])
def test_the_model_of_a_run_gives_its_outputs(name, tmp_path):
    run, output = FILES / "runs" / name, tmp_path / "y.npy"
    command("simulate", run / "model.onnx", "--input", run / "inputs.npy", "--output", output)
    assert np.load(output) == pytest.approx(EXPECTED[f"runs/{name}.simulated"], 1e-6)


def test_an_unfinished_run_resumes_to_the_weights_that_the_release_reached(tmp_path):
    run = copied_run("unfinished", tmp_path)

    def distance():
        weights = load_model(run / CHECKPOINT, cnn()).get_submodule("5").weight.detach().numpy()
        return np.linalg.norm(weights - EXPECTED["runs/unfinished.final_weights"])

    before = distance()
    options = ("--device", "cpu", "--out", run, "--resume", "--json")
    assert json.loads(command("train", *RUNS["unfinished"], *options))["verification"]["passed"]
    assert distance() < 0.05 * before


@pytest.mark.parametrize("name", ["quantized", "float", "text"])
def test_resuming_a_finished_run_writes_its_files_again(name, tmp_path):
    run = copied_run(name, tmp_path)
    options = ("--device", "cpu", "--out", run, "--resume", "--json")
    figures = json.loads(command("train", *RUNS[name], *options))
    assert figures["losses"] == []
    assert name == "float" or figures["verification"]["passed"]


def test_a_float_checkpoint_starts_a_quantized_run(tmp_path):
    options = ("--init", FILES / "runs/float" / CHECKPOINT, "--learning-rate", 1e-6, "--epochs", 1)
    options += ("--weight-bits", 8, "--device", "cpu", "--out", tmp_path, "--json")
    assert json.loads(command("train", *RUNS["float"], *options))["integer_accuracy"] > 0.9


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("quantized", "runs/quantized/model.onnx"),
        ("residual", "qonnx/residual.onnx"),
        ("text", "runs/text/model.onnx"),
    ],
)
def test_a_plan_keeps_its_folding(name, model):
    path = FILES / f"plans/{name}.json"
    stored = json.loads(path.read_text())
    plan = read_plan(path, vecq_hw.compile_qonnx(FILES / model))
    assert (plan.cycles, plan.clock_mhz) == (stored["figures"]["cycles"], stored["clock_mhz"])
    folding = json.loads(plan.to_json())["folding"]
    assert all(entry.items() <= folding[key].items() for key, entry in stored["folding"].items())


def test_a_vocabulary_gives_its_tokens():
    words = Vocabulary.load(FILES / "runs/text/vocabulary.json")
    tokens = words.encode(["A fine film!", "Unheard-of, and very dull."])
    assert np.array_equal(tokens, EXPECTED["tokens"])


def test_a_manifest_tells_generated_files_from_edited_ones(tmp_path):
    folder = shutil.copytree(FILES / "qonnx", tmp_path / "qonnx")
    model, x = restored("cnn"), torch.zeros(1, 1, 4, 4)
    vecq_hw.export_qonnx(model, x, folder / "residual.onnx")
    assert (folder / "residual.onnx").read_bytes() != (FILES / "qonnx/residual.onnx").read_bytes()
    (folder / "one_bit.onnx").write_text("edited")
    with pytest.raises(vecq_hw.VecQError, match="edited"):
        vecq_hw.export_qonnx(model, x, folder / "one_bit.onnx")
