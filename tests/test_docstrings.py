"""Every public function and class documents its arguments, and has an example that runs."""

import doctest
import importlib
import inspect
import re
import shutil

import numpy as np
import pytest
import torch

import vecq_hw
from tests.support import ROOT
from vecq_hw.models import digits_cnn

#: Users get these as results, and never call them.
RESULTS = {"Verification", "Difference", "QuantizerCheck", "Plan", "Dataset"}
CHECKPOINT = ROOT / "tests/released/files/runs/quantized/checkpoint.safetensors"
TABLES = {
    "houses.csv": ("area,rooms,price", "{0}.5,{1},{0}{1}.25"),
    "log.csv": ("volts,rpm,label", "{0}.5,{1},{state}"),
    "reviews.csv": ("text,label", "it looks {state} after {0} days,{state}"),
}


def public_names():
    page = (ROOT / "docs/api.md").read_text()
    rows = re.findall(r"^\| `(vecq_hw\.[\w.]+)` \| (.*?) \|", page, re.M)
    listed = [(module, name) for module, cell in rows for name in re.findall(r"`(\w+)`", cell)]
    return listed + [("vecq_hw", name) for name in vecq_hw.__all__ if name != "__version__"]


NAMES = {name: getattr(importlib.import_module(module), name) for module, name in public_names()}
CALLED = [
    name
    for name, thing in NAMES.items()
    if name not in RESULTS and not (inspect.isclass(thing) and issubclass(thing, Exception))
]
#: The methods with arguments that the manual tells users to call.
METHODS = """Samples.batch Samples.split Vocabulary.encode Vocabulary.load DataDescription.of
Device.figures"""
for _name in METHODS.split():
    _owner, _method = _name.split(".")
    NAMES[_name] = getattr(NAMES[_owner], _method)
    CALLED.append(_name)


def test_the_api_page_is_read():
    assert len(NAMES) > 60 and {"quantize", "make_plan", "VecQLinear"} <= set(CALLED)


@pytest.mark.parametrize("name", CALLED)
def test_the_docstring_is_whole(name):
    thing = NAMES[name]
    text = thing.__doc__ or ""
    described = re.findall(r"\w+", " ".join(re.findall(r"^\s+([*\w, ]+):\s", text, re.M)))
    is_injector = name == "VecQWeight"  # Brevitas reads its attributes, and nobody calls it
    parameters = [] if is_injector else inspect.signature(thing).parameters
    wanted = [*(p for p in parameters if p != "self"), "Example"]
    if inspect.isroutine(thing):
        wanted += ["Returns"] * (thing.__annotations__["return"] != "None")
        wanted += ["Raises"] * bool(re.search(r"^\s+raise ", inspect.getsource(thing), re.M))
    assert [word for word in wanted if word not in described] == []


@pytest.mark.parametrize("name", CALLED)
def test_the_example_runs(name, demo_folder, tmp_path, monkeypatch):
    """It may use the public names, and the files and variables below."""
    for file in ("model.onnx", "inputs.npy", "labels.npy"):
        shutil.copy(demo_folder / file, tmp_path)
    (tmp_path / "run").mkdir()
    shutil.copy(CHECKPOINT, tmp_path / "run/checkpoint.safetensors")
    for file, (header, row) in TABLES.items():
        rows = (row.format(i, i * i % 7, state=("fine", "worn")[i % 2]) for i in range(40))
        (tmp_path / file).write_text("\n".join([header, *rows]))
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    text = NAMES[name].__doc__ or ""
    x, labels = torch.from_numpy(np.load("inputs.npy")[:32]), np.load("labels.npy")[:32]
    known = NAMES | {"vecq_hw": vecq_hw, "np": np, "torch": torch, "nn": torch.nn}
    known |= {"model": digits_cnn().eval(), "x": x, "labels": labels}
    if re.search(r"\bqmodel\b", text):
        known["qmodel"] = vecq_hw.quantize(known["model"], x[:1], weight_bits=4)
    if re.search(r"\bgraph\b", text):
        known["graph"] = vecq_hw.compile_qonnx("model.onnx")
    example = doctest.DocTestParser().get_doctest(text, known, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert tried and not failed
