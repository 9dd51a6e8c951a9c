"""`vecq-hw quantize`, and `vecq-hw train --init`."""

import shutil
import signal

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import vecq_hw
from tests.released.stored import command
from tests.training.test_tables import RAW, STATE, Z, figures, write_csv
from vecq_hw import VecQError
from vecq_hw.data import read_dataset
from vecq_hw.errors import AccuracyWarning
from vecq_hw.training import load_model, start
from vecq_hw.training.loop import Trainer

CHECKPOINT = "checkpoint.safetensors"
NET = "tests.training.test_from_float:small"
RECIPE = ("--batch-size", 32, "--device", "cpu")
FLOAT = ("--weight-bits", 32, "--epochs", 15, "--learning-rate", 0.03, *RECIPE)
BRIEF = ("--epochs", 1, "--learning-rate", 1e-6, *RECIPE)


def small(shape, classes):
    return nn.Sequential(nn.Linear(shape[0], 24), nn.ReLU(), nn.Linear(24, classes))


def outputs(run, x):
    model = load_model(run / CHECKPOINT, small((3,), 3))
    return model(torch.as_tensor(x)).detach().numpy()


def simulated(run, x):
    return vecq_hw.simulate(vecq_hw.compile_qonnx(run / "model.onnx"), x)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """The table, the float run's folder, and its accuracy."""
    folder = tmp_path_factory.mktemp("float")
    data = write_csv(folder / "log.csv", RAW | {"state": STATE})
    found = figures("train", NET, "--data", data, "--out", folder / "run", *FLOAT)
    return data, folder / "run", found["torch_accuracy"]


@pytest.fixture
def given(trained):
    return NET, "--data", trained[0], "--init", trained[1] / CHECKPOINT


@pytest.fixture(scope="module")
def quantized(trained, tmp_path_factory):
    """From the same table with its columns in another order."""
    folder = tmp_path_factory.mktemp("quantized")
    data = write_csv(folder / "other.csv", {"state": STATE} | dict(reversed(RAW.items())))
    options = ("--data", data, "--init", trained[1] / CHECKPOINT, "--weight-bits", 4)
    return folder / "run", figures("quantize", NET, *options, "--out", folder / "run")


def test_quantize_does_what_the_python_call_does(trained, quantized):
    (data, float_run, accuracy), (run, found) = trained, quantized
    assert found["original_accuracy"] == accuracy > 0.9 and found["accuracy_warning"] is None
    assert found["verification"]["passed"] and found["integer_accuracy"] >= accuracy - 0.05
    assert sorted(found["files"]) == sorted(file.name for file in run.glob("[!.]*"))
    train, x = read_dataset(data).train, np.load(run / "inputs.npy")
    samples = train.batch(np.random.default_rng(0).permutation(len(train)))[0]
    original = load_model(float_run / CHECKPOINT, small((3,), 3))
    model = vecq_hw.quantize(original, torch.zeros(1, 3), 4, calibration=samples, progress=False)
    assert np.array_equal(outputs(run, x), model(torch.tensor(x)).detach().numpy())
    assert outputs(run, x) == pytest.approx(simulated(run, x), abs=0.05)


def test_the_original_accuracy_is_shown_wherever_it_is_known(trained, quantized):
    run, shown = quantized[0], f"{100 * trained[2]:.2f} % on 40 held-out samples of other.csv"
    lines = command("verify", run / "model.onnx", "--input", trained[0]).splitlines()
    assert any("original float model" in line and shown in line for line in lines)
    assert any(line.startswith("Accuracy, quantized model in float32") for line in lines)
    page = (run / "report.html").read_text(encoding="utf-8")
    assert all(part in page for part in shown.split(" on "))
    assert "only this quantizer rounds" in page


def test_quantize_takes_bare_weights_and_no_labels(trained, tmp_path):
    state = load_model(trained[1] / CHECKPOINT, small((3,), 3)).state_dict()
    safetensors.torch.save_file(state, tmp_path / "weights")
    np.save(tmp_path / "x.npy", x := np.float32(list(RAW.values())).T)
    options = (NET, "--init", tmp_path / "weights", "--weight-bits", 6, "--out", tmp_path / "run")
    found = figures("quantize", *options, "--data", tmp_path / "x.npy")
    assert found["verification"]["passed"] and found["integer_accuracy"] is None
    assert "labels.npy" not in found["files"]
    same = simulated(tmp_path / "run", x).argmax(1) == outputs(trained[1], x).argmax(1)
    assert same.mean() > 0.97
    some = write_csv(tmp_path / "some.csv", RAW | {"label": np.where(Z[:, 0] > 0, "a", "b")})
    with pytest.raises(VecQError, match="3 outputs, so it is unclear"):
        command("quantize", *options, "--data", some, "--overwrite")


def test_training_starts_from_weights_calibrated_on_training_samples(
    given, trained, quantized, tmp_path, monkeypatch
):
    seen, convert = [], start.converted

    def watched(*arguments, **options):
        seen.extend(map(bytes, options.get("calibration", ())))
        return convert(*arguments, **options)

    monkeypatch.setattr(start, "converted", watched)
    found = figures("train", *given, "--weight-bits", 4, *BRIEF, "--out", tmp_path)
    data = read_dataset(trained[0])
    assert set(seen) == set(map(bytes, data.train.inputs))
    assert found["original_accuracy"] == trained[2] and found["accuracy_warning"] is None
    y = outputs(quantized[0], data.test.inputs)
    assert np.abs(outputs(tmp_path, data.test.inputs) - y).mean() < 0.05 * y.std()


def test_a_ruined_model_is_named(given, tmp_path):
    with pytest.warns(AccuracyWarning, match="far from the float model.*--act-bits") as caught:
        found = figures("quantize", *given, "--weight-bits", 1, "--act-bits", 1, "--out", tmp_path)
    assert [str(w.message) for w in caught if w.category is AccuracyWarning] == [
        found["accuracy_warning"]
    ]


@pytest.mark.filterwarnings("ignore::vecq_hw.errors.AccuracyWarning")
def test_distillation_follows_the_float_model_and_resumes(given, trained, tmp_path, monkeypatch):
    """The labels are shuffled here, so only a teacher can keep the model right."""
    wrong = write_csv(tmp_path / "wrong.csv", RAW | {"state": np.roll(STATE, 1)})
    options = (*given, "--data", wrong, "--act-bits", 32, "--weight-bits", 4, *RECIPE)
    options += ("--epochs", 4, "--learning-rate", 0.03)
    plain = figures("train", *options, "--out", tmp_path / "plain")
    taught = figures("train", *options, "--distill", "--out", tmp_path / "taught")
    assert taught["original_agreement"] > max(0.8, plain["original_agreement"] + 0.1)
    step = Trainer._step

    def interrupting(trainer, rows):
        if trainer.step == 5:
            signal.raise_signal(signal.SIGINT)
        return step(trainer, rows)

    monkeypatch.setattr(Trainer, "_step", interrupting)
    options += ("--distill", "--out", tmp_path / "again")
    command("train", *options, status=130)
    command("train", *options, "--resume")
    x = np.load(tmp_path / "again/inputs.npy")
    assert np.array_equal(outputs(tmp_path / "again", x), outputs(tmp_path / "taught", x))


@pytest.mark.parametrize("bits", [4, 32])
def test_a_calibrated_checkpoint_starts_another_run(trained, quantized, bits, tmp_path):
    """Its rescaled weights mean nothing in a float model, which gets the original's instead."""
    options = ("--data", trained[0], "--init", quantized[0] / CHECKPOINT, "--weight-bits", bits)
    command("train", NET, *options, *BRIEF, "--out", tmp_path)
    x = np.load(tmp_path / "inputs.npy")
    y = outputs(trained[1] if bits == 32 else quantized[0], x)
    assert np.abs(outputs(tmp_path, x) - y).mean() < 0.05 * y.std()


def test_refusals(given, trained, quantized, tmp_path):
    run = shutil.copytree(trained[1], tmp_path / "run")
    with pytest.raises(VecQError, match="another run: it was made by `vecq-hw train`"):
        command("quantize", *given, "--out", run)
    state = load_model(quantized[0] / CHECKPOINT, small((3,), 3)).state_dict()
    safetensors.torch.save_file({k: v.contiguous() for k, v in state.items()}, tmp_path / "q")
    new = write_csv(tmp_path / "new.csv", RAW | {"state": np.where(Z[:, 0] > 0, "fine", "rusty")})
    for words, cause in (
        (("quantize", *given, "--init", tmp_path / "q"), "holds a quantized model"),
        (("train", *given, "--init", tmp_path / "q", "--weight-bits", 32), "holds a quantized"),
        (("quantize", *given, "--weight-bits", 32), "nothing to quantize"),
        (("quantize", *given, "--data", new), "has the class 'rusty'"),
        (("train", *given[:3], "--distill"), "Give float weights with --init"),
    ):
        with pytest.raises(VecQError, match=cause):
            command(*words, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_regression_keeps_its_errors_and_better_training_is_no_alarm(tmp_path):
    data = write_csv(tmp_path / "set.csv", RAW | {"target": 2e5 + 5e4 * Z[:, :2].sum(1)})
    first = figures(
        "train",
        NET,
        "--data",
        data,
        "--out",
        tmp_path / "a",
        *FLOAT,
        "--epochs",
        1,
        "--learning-rate",
        1e-3,
    )
    options = ("--init", tmp_path / "a" / CHECKPOINT, "--weight-bits", 4, "--learning-rate", 0.03)
    found = figures("train", NET, "--data", data, *options, *RECIPE, "--out", tmp_path / "b")
    assert found["accuracy_warning"] is None
    assert found["errors"]["original"] == first["errors"]["torch"]
    assert found["errors"]["original"][0]["r2"] < 0.5 < 0.95 < found["errors"]["integer"][0]["r2"]
