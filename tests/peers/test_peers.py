"""FINN and hls4ml take our files by the recipes in docs/qonnx.md. Run by `make test-peers`."""

import os
import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from sklearn.datasets import load_digits

import vecq_hw
from tests.support import ROOT, UNOPTIMIZED
from vecq_hw import models
from vecq_hw.data import Samples
from vecq_hw.nn import VecQIdentity, VecQLinear
from vecq_hw.training import Recipe, accuracy, fit, predict

NETWORKS = {"mlp": models.mlp, "cnn": models.digits_cnn}
CASES = [f"{network}-{bits}" for network in NETWORKS for bits in (1, 2, 4, 8)]
MAC_LAYERS = 4
TIES = np.array([[-2.5, -1.5, -0.5, 0.5, 1.5, 2.5, 1.4, 1.6]], np.float32).T


def leave(folder, model, x):
    folder.mkdir()
    vecq_hw.export_qonnx(model, torch.from_numpy(x[:1]), folder / "model.onnx")
    np.save(folder / "inputs.npy", x)
    np.save(folder / "trained.npy", predict(model, Samples(x, np.zeros(len(x)))))


def tie_model():
    """A quantizer of scale 1 and a weight of 1: the output is the code."""
    model = torch.nn.Sequential(VecQIdentity(), VecQLinear(1, 1, bias=False, weight_bit_width=1))
    torch.nn.init.ones_(model[1].weight)
    vecq_hw.calibrate(model, [torch.tensor([[127.0]])])
    return model


@pytest.fixture(scope="module")
def exports(tmp_path_factory):
    """A folder for each case, with a briefly trained model and 100 held-out digits."""
    root = tmp_path_factory.mktemp("peers")
    digits = load_digits()
    train, test = Samples(np.float32(digits.images[:, None] / 16), digits.target).split(100)
    for case in CASES:
        network, bits = case.split("-")
        torch.manual_seed(0)
        example = torch.from_numpy(test.inputs[:1])
        model = vecq_hw.quantize(NETWORKS[network](test.shape, 10), example, int(bits), 8)
        fit(model, train, Recipe(epochs=2, batch_size=64, learning_rate=1e-2))
        assert accuracy(predict(model, test), test.labels) > 0.85
        leave(root / case, model, test.inputs)
    leave(root / "ties", tie_model(), TIES)
    return root


def run_peer(peer, root, cases):
    """Returns a function that gives the peer's outputs for a case."""
    python = ROOT / f".venv-{peer}" / "bin" / "python"
    assert python.exists(), "Run `make test-peers`, which makes the peers' environments."
    command = [python, Path(__file__).with_name("run_recipe.py"), peer, *(root / c for c in cases)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

    def outputs(case):
        failure = root / case / f"{peer}.txt"
        assert not failure.exists(), failure.read_text()
        return np.load(root / case / f"{peer}.npy")

    return outputs


@pytest.fixture(scope="module")
def finn(exports):
    return run_peer("finn", exports, [*CASES, "ties"])


@pytest.fixture(scope="module")
def hls4ml(exports):
    """It builds with the g++ on the PATH."""
    (exports / "bin").mkdir()
    (exports / "bin" / "g++").symlink_to(UNOPTIMIZED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(exports / "bin"), prepend=os.pathsep)
        return run_peer("hls4ml", exports, CASES)


def assert_agrees(label, got, trained):
    """Equal but for float32 error, except where a value fell on the other side of a step."""
    errors = np.abs(got - trained).max(axis=1) / np.abs(trained).max()
    print(f"{label}: median {np.median(errors):.1e}, largest {errors.max():.1e}, ", end="")
    print(f"{np.sum(errors > 1e-5)} of {len(errors)} samples above 1e-5")
    assert np.mean(errors <= 1e-5) >= 0.9
    assert errors.max() <= 1e-2


@pytest.mark.parametrize("case", CASES)
def test_finn_computes_the_same(finn, exports, case):
    assert_agrees(f"FINN {case}", finn(case), np.load(exports / case / "trained.npy"))


@pytest.mark.parametrize("case", CASES)
def test_finn_maps_every_mac_layer(finn, exports, case):
    finn(case)
    nodes = onnx.load(exports / case / "finn.onnx").graph.node
    bits = int(case.split("-")[1])
    weight_types = [
        attribute.s.decode()
        for node in nodes
        for attribute in node.attribute
        if node.op_type == "MVAU" and attribute.name == "weightDataType"
    ]
    assert weight_types == ["BIPOLAR" if bits == 1 else f"INT{bits + 1}"] * MAC_LAYERS
    # The host is left with the input's layout and the output's scale and bias.
    assert [node.op_type for node in (nodes[0], *nodes[-2:])] == ["Transpose", "Mul", "Add"]
    assert {node.domain for node in nodes[1:-2]} == {"finn.custom_op.fpgadataflow"}


def test_finn_rounds_ties_upward_and_we_to_even(finn, exports):
    assert np.load(exports / "ties" / "trained.npy").ravel().tolist() == [-2, -2, 0, 0, 2, 2, 1, 2]
    assert finn("ties").ravel().tolist() == [-2, -1, 0, 1, 2, 3, 1, 2]


@pytest.mark.parametrize("case", CASES)
def test_hls4ml_simulation_agrees(hls4ml, exports, case):
    assert_agrees(f"hls4ml {case}", hls4ml(case), np.load(exports / case / "trained.npy"))
