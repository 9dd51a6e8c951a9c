import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import onnx
import pytest

import vecq_hw
from tests.oracle import Net
from tests.released.stored import command
from tests.support import need_tool, run_cli


def figures(*arguments, status=0):
    done = run_cli(*arguments, "--json")
    assert (done.returncode, done.stderr) == (status, "")
    return json.loads(done.stdout)


def refusal(*arguments, **options):
    done = run_cli(*arguments, **options)
    assert done.returncode == 2 and "Traceback" not in done.stderr
    return done.stderr


@pytest.fixture
def model(demo_folder):
    return demo_folder / "model.onnx"


@pytest.fixture
def inputs(demo_folder):
    return "--input", demo_folder / "inputs.npy"


def test_demo(demo_run):
    folder, result, noise = demo_run
    assert noise == ""
    assert result["passed"] and result["engine_mismatches"] == 0
    assert result["accuracy"]["hls"] == result["accuracy"]["integer"] >= 0.97
    assert result["float_weight_bytes"] == 16 * result["weight_bytes"]
    assert {"model.onnx", "inputs.npy", "labels.npy", "hls", "report.html"} <= set(
        os.listdir(folder)
    )


def test_inspect(model):
    found = figures("inspect", model)
    assert found["exact"] and {layer["weight_bits"] for layer in found["layers"]} == {2}
    assert {round(layer["lambda"], 4) for layer in found["layers"]} == {0.9957}
    assert all(layer["name"] in run_cli("inspect", model).stdout for layer in found["layers"][:1])


def test_inspect_without_metadata(model, tmp_path):
    proto = onnx.load(model)
    del proto.metadata_props[:]
    onnx.save(proto, tmp_path / "bare.onnx")
    layers = figures("inspect", tmp_path / "bare.onnx")["layers"]
    assert {(layer["weight_bits"], layer["lambda"]) for layer in layers} == {(2, None)}


def test_simulate_and_dump(demo_run, model, inputs, tmp_path):
    folder, result, _ = demo_run
    for _ in range(2):
        figures(
            "simulate", model, *inputs, "--output", tmp_path / "y.npy", "--dump", tmp_path / "d.npz"
        )
    right = np.load(tmp_path / "y.npy").argmax(1) == np.load(folder / "labels.npy")
    assert right.mean() == result["accuracy"]["float"]
    dump = np.load(tmp_path / "d.npz")
    assert len(dump) == len(result["quantizers"])
    x, codes = np.load(inputs[1]), dump[dump.files[0]]
    np.testing.assert_allclose(codes / codes.max(), x / x.max(), atol=0.5 / codes.max() + 1e-6)


@pytest.mark.parametrize("command", ["--help", "simulate", "verify", "generate", "report"])
def test_the_deployment_commands_never_import_torch(command, model, inputs, tmp_path):
    arguments = {
        "--help": [],
        "simulate": [model, *inputs, "--output", tmp_path / "y.npy"],
        "verify": [model, *inputs],
        "generate": [model, "--target", "hls", "--out", tmp_path],
        "report": [model, "--out", tmp_path / "r.html"],
    }[command]
    python = [sys.executable, "-X", "importtime", "-m", "vecq_hw"]
    done = subprocess.run(
        [*python, command, *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "brevitas", *(["numpy"] if command == "--help" else [])}


def test_verify_with_labels_and_an_engine(demo_folder, model, inputs):
    need_tool("cc")
    found = figures(
        "verify",
        model,
        *inputs,
        "--labels",
        demo_folder / "labels.npy",
        "--engine",
        "c",
        "--limit",
        100,
    )
    assert found["passed"] and found["samples"] == 100
    assert found["accuracy"]["c"] == found["integer_accuracy"] > 0.9


def wide_sum(last_weight):
    """Float32 cannot hold this sum, so only exact arithmetic can judge it."""
    net = Net()
    x = net.quant(net.input(np.array([[65535.0] * 4096 + [3.0]])), 1, 16, signed=False)
    weights = net.quant(np.array([[255.0]] * 4096 + [[last_weight]], np.float32), 1, 9)
    y = net.Sub(net.MatMul(x, weights, name="wide"), 65535.0 * 255 * 4096)
    return net.model(net.quant(y, 1, 4))


def test_a_failed_verification_exits_with_1(tmp_path, monkeypatch):
    onnx.save(wide_sum(1), tmp_path / "model.onnx")
    np.save(tmp_path / "x.npy", np.array([[65535.0] * 4096 + [3.0]]))
    arguments = "verify", tmp_path / "model.onnx", "--input", tmp_path / "x.npy", "--json"
    assert json.loads(command(*arguments))["passed"]
    # A compiler that misreads one weight.
    wrong, content = vecq_hw.compile_qonnx(wide_sum(2)), (tmp_path / "model.onnx").read_bytes()
    wrong = replace(wrong, source=replace(wrong.source, content=content))
    monkeypatch.setattr("vecq_hw.compiler.compile_qonnx", lambda *_, **__: wrong)
    found = json.loads(command(*arguments, status=1))["difference"]
    assert (found["layer"], found["simulated"], found["other"]) == ("wide", 6, 3)


def test_several_inputs_and_outputs(tmp_path):
    net = Net()
    a, b = (net.quant(net.input(np.zeros((1, 2))), 1, 8) for _ in range(2))
    proto = net.model(net.Add(a, b), net.Mul(a, b))
    onnx.save(proto, model := tmp_path / "model.onnx")
    first, second = (x.name for x in proto.graph.input)
    np.save(tmp_path / "a.npy", [[1, 2]])
    (tmp_path / "b=.csv").write_text("3,-4\n")
    given = "--input", f"{first}={tmp_path}/a.npy", "--input", f"{second}={tmp_path}/b=.csv"
    assert ".npz" in refusal("simulate", model, *given, "--output", tmp_path / "y.npy")
    assert "NAME=PATH" in refusal("simulate", model, *given[:2], "--output", tmp_path / "y.npz")
    figures("simulate", model, *given, "--output", tmp_path / "y.npz")
    assert [y.tolist() for y in np.load(tmp_path / "y.npz").values()] == [[[4, -2]], [[3, -8]]]


def test_unscaled_pixels_are_named(model, inputs, tmp_path):
    np.save(tmp_path / "x.npy", (np.load(inputs[1]) * 255).astype(np.uint8))
    done = run_cli("simulate", model, "--input", tmp_path / "x.npy", "--output", tmp_path / "y.npy")
    assert done.returncode == 0 and done.stderr.startswith("Warning:") and "by 255" in done.stderr


def test_bad_input_loses_nothing(model, inputs, tmp_path):
    (theirs := tmp_path / "y.npy").write_text("theirs")
    assert "did not generate" in refusal("simulate", model, *inputs, "--output", theirs)
    (tmp_path / "cut.onnx").write_bytes(model.read_bytes()[:999])
    assert "truncated" in refusal(
        "generate", tmp_path / "cut.onnx", "--target", "c", "--out", tmp_path / "c"
    )
    np.save(tmp_path / "x.npy", np.zeros((2, 5)))
    assert "(N, 1, 8, 8)" in refusal("verify", model, "--input", tmp_path / "x.npy")
    assert theirs.read_text() == "theirs" and not (tmp_path / "c").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "variable"), [("c", "CC"), ("hls", "CXX"), ("verilog", "VERILATOR")]
)
def test_a_missing_tool_is_named(engine, variable, model, inputs, tmp_path):
    environment = os.environ | {variable: "no-such-tool", "VECQ_HW_CACHE": str(tmp_path)}
    assert "no-such-tool" in refusal("verify", model, *inputs, "--engine", engine, env=environment)


@pytest.mark.slow
def test_a_plan_can_be_passed_back(model, tmp_path):
    aimed = figures("generate", model, "--target", "hls", "--out", tmp_path / "a", "--fps", 50_000)
    again = figures(
        "generate",
        model,
        "--target",
        "verilog",
        "--out",
        tmp_path / "b",
        "--plan",
        tmp_path / "a/plan.json",
    )
    assert aimed["plan"]["fps"] >= 50_000 and again["plan"] == aimed["plan"]
    assert "hls and verilog" in refusal(
        "generate", model, "--target", "c", "--out", tmp_path / "c", "--fps", 5
    )


def test_training_without_torch_names_the_fix(tmp_path):
    start = "import sys, vecq_hw.__main__ as m; sys.modules['torch'] = None; m.main()"
    words = [sys.executable, "-c", start, "train", "mlp", "--data", "x.csv", "--out", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "package torch" in done.stderr and "pip install" in done.stderr


def test_the_public_names():
    assert all(callable(getattr(vecq_hw, name)) for name in vecq_hw.__all__)
    with pytest.raises(vecq_hw.VecQError, match="compile_qonnx"):
        vecq_hw.simulate("model.onnx", np.zeros(3))
