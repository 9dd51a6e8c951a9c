"""No run is lost, and --resume knows all of its data."""

import numpy as np
import pytest

from tests.data.writers import noise, write_image
from tests.released.stored import command
from vecq_hw import VecQError
from vecq_hw.data import parts

X = np.random.default_rng(0).random((200, 4), np.float32)
ARRAYS = {"x_train": X, "y_train": np.arange(200) % 2, "x_test": X[:9], "y_test": np.arange(9) % 2}


@pytest.fixture
def train(tmp_path):
    np.savez(tmp_path / "set.npz", **ARRAYS)

    def run(*options):
        common = ("--data", tmp_path / "set.npz", "--out", tmp_path / "run", "--device", "cpu")
        command("train", "mlp", *common, "--weight-bits", 32, "--epochs", 1, *options)
        return (tmp_path / "run/checkpoint.safetensors").read_bytes()

    return run


def test_only_the_same_command_replaces_a_checkpoint(train, tmp_path):
    checkpoint, first = tmp_path / "run/checkpoint.safetensors", train()
    assert train() == first
    (tmp_path / "copy").write_bytes(first)
    for options in (("--seed", 1), ("--init", checkpoint), ("--init", tmp_path / "copy")):
        with pytest.raises(VecQError, match=r"another run.*--overwrite"):
            train(*options)
        assert checkpoint.read_bytes() == first
    second = train("--init", tmp_path / "copy", "--overwrite")
    assert first != second == train("--init", tmp_path / "copy")


def test_overwriting_leaves_no_file_of_the_earlier_run(train, tmp_path):
    train("--weight-bits", 4, "--act-bits", 32)
    (tmp_path / "run/notes.txt").write_text("mine")
    assert (tmp_path / "run/model.onnx").exists()
    train("--overwrite")
    assert not (tmp_path / "run/model.onnx").exists() and (tmp_path / "run/notes.txt").exists()


@pytest.mark.parametrize("name", ARRAYS)
def test_one_changed_value_is_other_data(train, tmp_path, name):
    train()
    train("--resume")
    changed = ARRAYS[name].copy()
    changed.flat[7] = 0
    np.savez(tmp_path / "set.npz", **ARRAYS | {name: changed})
    for options in (["--resume"], []):
        with pytest.raises(VecQError, match="other data"):
            train(*options)


def test_one_changed_image_of_a_large_folder_is_other_data(train, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "MEMORY_LIMIT", 0)
    for i in range(40):
        write_image(tmp_path / f"photos/{i % 2}/{i}.png", noise(2, 2, seed=i))
    train("--data", tmp_path / "photos")
    train("--data", tmp_path / "photos", "--resume")
    write_image(tmp_path / "photos/0/2.png", noise(2, 2, seed=99))
    with pytest.raises(VecQError, match="other data"):
        train("--data", tmp_path / "photos", "--resume")


def test_the_demo_keeps_out_of_a_run(train, tmp_path):
    train()
    with pytest.raises(VecQError, match="holds a run"):
        command("demo", "--out", tmp_path / "run")
