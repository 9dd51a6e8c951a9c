import json

import numpy as np

from tests.released.stored import command
from tests.support import ROOT
from vecq_hw.data import read_inputs, read_labels, read_text_dataset, table, text
from vecq_hw.data.reuse import reusing_tables

RELEASED = ROOT / "tests/released/files"


def counted(monkeypatch, module, name):
    calls, original = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def test_a_table_is_parsed_once_by_each_command(tmp_path, monkeypatch):
    run, path = RELEASED / "runs/quantized", tmp_path / "pixels.csv"
    x, parses = np.load(run / "inputs.npy"), counted(monkeypatch, table, "CsvRows")
    x = x.reshape(len(x), -1)
    header = ",".join([*(f"p{i}" for i in range(x.shape[1])), "label"])
    for count in (3, 2):
        rows = np.column_stack([x, np.load(run / "labels.npy")])[:count]
        np.savetxt(path, rows, "%.9g", ",", header=header, comments="")
        found = json.loads(
            command("verify", run / "model.onnx", "--input", path, "--label-column=label", "--json")
        )
        assert found["samples"] == count and found["integer_accuracy"] is not None
    assert len(parses) == 2


def test_texts_are_parsed_once(monkeypatch):
    reviews = RELEASED / "reviews.csv"
    known = read_text_dataset(reviews)[0].description
    parses = counted(monkeypatch, text, "TextTable")
    with reusing_tables():
        x, y = read_inputs(reviews, description=known), read_labels(reviews, description=known)
    assert len(parses) == 1 and len(x) == len(y)
