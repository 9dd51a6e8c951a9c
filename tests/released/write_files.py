"""Wrote files/ with the first release. The files are a record: do not write them again.

mkdir release && git archive fbbd957 vecq_hw hls_templates | tar -x -C release
PYTHONPATH=release:. python -P -m tests.released.write_files
"""

import json
import shutil
import signal
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import safetensors.torch
import torch

import vecq_hw
from tests.released.networks import CONVERSIONS, cnn, text
from tests.released.stored import FILES, RUNS, command, command_options, signatures
from vecq_hw.data import Vocabulary
from vecq_hw.training import load_model
from vecq_hw.training.loop import Trainer

EXPORTED = ("residual", "per_channel_searched", "one_bit", "concatenated_output")


def write_data():
    """Images with one bright row for each class, and reviews with telling words."""
    rng = np.random.default_rng(0)
    labels = np.arange(80) % 3
    x = rng.uniform(0, 0.5, (80, 1, 4, 4)).astype(np.float32)
    x[np.arange(80), 0, labels] += 0.5
    parts = {"x_train": x[:64], "y_train": labels[:64], "x_test": x[64:], "y_test": labels[64:]}
    np.savez(FILES / "images.npz", **parts)
    common = ["the", "a", "film", "plot", "was", "and", "cast", "very"]
    telling = {"bad": ["dull", "slow", "poor"], "good": ["fine", "warm", "great"]}
    rows = [
        f"{' '.join(rng.choice(common + 2 * words, 10))},{label}\n"
        for label, words in [*telling.items()] * 40
    ]
    (FILES / "reviews.csv").write_text("".join(["text,label\n", *rows]))


def write_state_dicts(expected):
    for name, conversion in CONVERSIONS.items():
        model = conversion.fresh(seed=0).train()
        optimizer = torch.optim.Adam(model.parameters(), 0.01)
        for _ in range(30):
            optimizer.zero_grad()
            y = model(conversion.samples(32))
            (y.std(0) - 1).square().mean().backward()
            optimizer.step()
        x = conversion.samples(16)
        expected[f"{name}.x"], expected[f"{name}.y"] = x, model.eval()(x).detach().numpy()
        safetensors.torch.save_file(model.state_dict(), FILES / f"state_dicts/{name}.safetensors")
        if name in EXPORTED:
            path = FILES / f"qonnx/{name}.onnx"
            vecq_hw.export_qonnx(model, x[:1], path)
            expected[f"{name}.simulated"] = vecq_hw.simulate(vecq_hw.compile_qonnx(path), x)


def write_runs(expected, scratch):
    step = Trainer._step

    def interrupted(trainer, rows):
        if trainer.step == 17:
            signal.raise_signal(signal.SIGINT)
        return step(trainer, rows)

    for name, own in {"quantized": None, "float": cnn(), "text": text(vocabulary=16)}.items():
        run = FILES / "runs" / name
        command("train", *RUNS[name], "--device", "cpu", "--out", run)
        x = np.load(run / "inputs.npy")
        model = load_model(run / "checkpoint.safetensors", own)
        expected[f"runs/{name}.y"] = model(torch.from_numpy(x)).detach().numpy()
        if name != "float":
            graph = vecq_hw.compile_qonnx(run / "model.onnx")
            expected[f"runs/{name}.simulated"] = vecq_hw.simulate(graph, x)
    words = Vocabulary.load(FILES / "runs/text/vocabulary.json")
    expected["tokens"] = words.encode(["A fine film!", "Unheard-of, and very dull."])

    arguments = ("train", *RUNS["unfinished"], "--device", "cpu", "--out")
    with mock.patch.object(Trainer, "_step", interrupted):
        command(*arguments, FILES / "runs/unfinished", status=130)
    shutil.copytree(FILES / "runs/unfinished", scratch / "resumed")
    command(*arguments, scratch / "resumed", "--resume")
    resumed = load_model(scratch / "resumed/checkpoint.safetensors", cnn())
    expected["runs/unfinished.final_weights"] = resumed.get_submodule("5").weight.detach().numpy()


def write_plans(scratch):
    models = {"quantized": "runs/quantized/model.onnx", "residual": "qonnx/residual.onnx"}
    for name, model in (models | {"text": "runs/text/model.onnx"}).items():
        aims = ("--fps", 200_000, "--part", "KV260", "--clock-mhz", 150) if name in models else ()
        command("generate", FILES / model, "--target", "hls", "--out", scratch / name, *aims)
        shutil.copy(scratch / name / "plan.json", FILES / f"plans/{name}.json")


def write_interface():
    functions = {}
    for name, signature in signatures().items():
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        functions[name] = {
            "positional": [p.name for p in parameters if p.kind is p.POSITIONAL_OR_KEYWORD],
            "all": [p.name for p in parameters],
            "required": [p.name for p in parameters if p.default is p.empty],
        }
    interface = {"functions": functions, "commands": command_options()}
    (FILES / "interface.json").write_text(json.dumps(interface, indent=1) + "\n")


if __name__ == "__main__":
    for folder in ("state_dicts", "qonnx", "plans"):
        (FILES / folder).mkdir(parents=True)
    outputs = {}
    with tempfile.TemporaryDirectory() as temporary:
        write_data()
        write_state_dicts(outputs)
        write_runs(outputs, Path(temporary))
        write_plans(Path(temporary))
        write_interface()
    np.savez_compressed(FILES / "expected.npz", **outputs)
