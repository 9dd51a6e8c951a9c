"""From a table to a model that remembers it, through every command."""

import csv
import json

import numpy as np
import pytest
import torch
from torch import nn

import vecq_hw
from tests.data.writers import noise, write_image
from tests.released.stored import command
from vecq_hw import VecQError
from vecq_hw.models import standardized
from vecq_hw.training import load_model

FORMULA = '=HYPERLINK("x")'
QUICK = ("--batch-size", 32, "--learning-rate", 0.01, "--device", "cpu")
_random = np.random.default_rng(0)
Z = _random.normal(size=(400, 3))
#: Sizes a million apart, which one input scale cannot serve.
RAW = {"volts": 1e-3 * Z[:, 0], "rpm": 9000 + 2000 * Z[:, 1], "°C": 300 + Z[:, 2]}
STATE = np.where(Z[:, 0] > 0, "usé", np.where(Z[:, 2] > 0, FORMULA, "fine"))


def write_csv(path, columns):
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def read_csv(path):
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def figures(*words):
    return json.loads(command(*words, "--json"))


@pytest.fixture(scope="module")
def motor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("motor")
    data = write_csv(folder / "log.csv", {"id": range(400), **RAW, "state": STATE})
    options = ("--data", data, "--out", folder / "run", "--weight-bits", 4, "--epochs", 8)
    return folder / "run/model.onnx", figures("train", "mlp", *options, *QUICK)


def test_raw_features_are_learned(motor):
    found = motor[1]
    assert (found["features"], found["label_columns"]) == (list(RAW), ["state"])
    assert found["left_out"] == {"id": "row numbers"}
    assert found["verification"]["passed"] and found["integer_accuracy"] >= 0.9
    assert list(found["weight_bits"]) == ["fc1", "fc2", "fc3", "fc4"]


def test_other_orders_of_columns_and_a_part_of_the_classes(motor, tmp_path):
    rows = STATE == "usé"
    columns = {"state": STATE} | dict(reversed(RAW.items()))
    path = write_csv(tmp_path / "new.csv", {name: x[rows] for name, x in columns.items()})
    found = figures("verify", motor[0], "--input", path)
    assert found["passed"] and found["integer_accuracy"] > 0.9
    command("report", motor[0], "--input", path, "--labels", path, "--out", tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"{100 * found['integer_accuracy']:.2f} %" in page and "usé" in page
    plain = np.stack(list(RAW.values()), 1)[rows]
    np.save(tmp_path / "x.npy", plain)
    for name, source in (("a", path), ("b", tmp_path / "x.npy")):
        command("generate", motor[0], "--target", "c", "--input", source, "--out", tmp_path / name)
    assert len({(tmp_path / name / "model_bench.c").read_bytes() for name in "ab"}) == 1


def test_columns_are_chosen_across_two_files(motor, tmp_path):
    x = tmp_path / "x.csv"
    np.savetxt(x, np.c_[Z[:, 1], np.stack(list(RAW.values()), 1), Z][:50], delimiter=",")
    labels = write_csv(tmp_path / "y.csv", {"guess": STATE[50:100], "seen": STATE[:50]})
    ignored = [word for column in (1, 5, 6, 7) for word in ("--ignore-column", column)]
    given = ("--input", x, "--labels", labels, "--label-column", "seen", *ignored)
    assert figures("verify", motor[0], *given)["integer_accuracy"] > 0.9


def test_outputs_are_what_their_names_say(motor, tmp_path):
    given = (motor[0], "--input", write_csv(tmp_path / "new.csv", RAW), "--output")
    for name in ("y.npy", "y.NPZ", "y.csv"):
        command("simulate", *given, tmp_path / name)
    y, rows = np.load(tmp_path / "y.npy"), read_csv(tmp_path / "y.csv")
    assert np.array_equal(np.load(tmp_path / "y.NPZ")["output"], y)
    classes = [f"'{FORMULA}", "fine", "usé"]
    assert list(rows[0]) == ["prediction", *classes]
    assert np.array_equal(np.float32([[row[name] for name in classes] for row in rows]), y)
    assert np.mean([row["prediction"].lstrip("'") for row in rows] == STATE) > 0.9
    checkpoint = motor[0].with_name("checkpoint.safetensors")
    inputs = motor[0].with_name("inputs.npy")
    for output, cause in ((checkpoint, "End --output in"), (inputs, "is an input")):
        with pytest.raises(VecQError, match=cause):
            command("simulate", motor[0], "--input", inputs, "--output", output)
    with pytest.raises(VecQError, match="HTML page"):
        command("report", motor[0], "--out", checkpoint)


def test_a_regression_with_two_targets_of_unlike_size(tmp_path):
    targets = {"price": 2e5 + 5e4 * (Z[:, 0] + Z[:, 1]), "wear": 1e-3 * np.abs(Z[:, 2])}
    data, run = write_csv(tmp_path / "set.csv", RAW | targets), tmp_path / "run"
    options = ("--label-column", "price", "--label-column", "wear", "--weight-bits", 4)
    found = figures("train", "mlp", "--data", data, "--out", run, *options, *QUICK)
    assert found["verification"]["passed"] and found["integer_accuracy"] is None
    assert min(fit["r2"] for fit in found["errors"]["integer"]) > 0.85
    command("simulate", run / "model.onnx", "--input", data, "--output", tmp_path / "y.csv")
    rows = read_csv(tmp_path / "y.csv")
    errors = figures("verify", run / "model.onnx", "--input", data)["errors"]
    for (name, wanted), exact, near in zip(
        targets.items(), errors["integer"], errors["float"], strict=True
    ):
        rmse = np.sqrt(np.mean((np.array([float(row[name]) for row in rows]) - wanted) ** 2))
        assert (exact["target"], exact["rmse"]) == (name, pytest.approx(rmse, 1e-4))
        assert near["rmse"] == pytest.approx(rmse, 0.02)
    assert "Error in wear, integers" in (run / "report.html").read_text(encoding="utf-8")
    assert "Error in price, quantized model in float32" in command(
        "verify", run / "model.onnx", "--input", run / "inputs.npy", "--labels", run / "labels.npy"
    )
    y = load_model(run / "checkpoint.safetensors")(torch.tensor(np.load(run / "inputs.npy")))
    simulated = vecq_hw.simulate(
        vecq_hw.compile_qonnx(run / "model.onnx"), np.load(run / "inputs.npy")
    )
    assert (np.abs(y.detach().numpy() - simulated).max(0) < 0.05 * simulated.std(0)).all()


def test_photos_are_read_at_the_size_of_training(tmp_path):
    for i in range(12):
        pixels = noise(9 + i, 12, 3, seed=i)
        write_image(tmp_path / "photos" / ("cat", "dog")[i % 2] / f"{i}.png", pixels)
    options = ("--data", tmp_path / "photos", "--image-size", 4, "--epochs", 1, *QUICK)
    command("train", "digits-cnn", *options, "--out", tmp_path / "run")
    given = (tmp_path / "run/model.onnx", "--input", tmp_path / "photos")
    command("simulate", *given, "--output", tmp_path / "y.csv")
    rows = read_csv(tmp_path / "y.csv")
    assert rows[0]["file"] == "cat/0.png" and len(rows) == 12
    right = np.mean([row["file"].startswith(row["prediction"]) for row in rows])
    assert figures("verify", *given)["integer_accuracy"] == right


def test_standardizing_keeps_the_model_and_ignores_an_outlier():
    x = np.c_[_random.normal(50, 4, 3000), np.full(3000, 7.0)]
    x[0, 0] = 1e9
    inner = nn.Linear(2, 1)
    model = standardized(inner, x, targets=np.tile([10.0, 30.0], 1500))
    assert type(inner) is nn.Linear
    expected = 20 + 10 * inner(torch.tensor([[1.0, 0.0]])).item()
    assert model(torch.tensor([[54.0, 7.0]])).item() == pytest.approx(expected, abs=0.5)
