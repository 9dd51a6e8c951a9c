"""`vecq-hw train` on a synthetic text CSV."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import vecq_hw
from vecq_hw.cli.main import app
from vecq_hw.data import Vocabulary

KEYWORDS = {"praise": "superb", "blame": "dreadful"}
FILLER = ["the", "film", "was", "plot", "and", "cast", "quite"]


def train(*arguments):
    result = CliRunner().invoke(app, ["train", *map(str, arguments), "--json"])
    assert result.exit_code == 0, result.output or result.exception
    return json.loads(result.stdout)


@pytest.mark.slow
def test_from_a_csv_to_integers_that_classify_a_new_text(tmp_path):
    random, lines = np.random.default_rng(0), ["label;text"]
    for label, keyword in list(KEYWORDS.items()) * 160:
        words = random.permutation([keyword, *random.choice(FILLER, random.integers(3, 9))])
        lines.append(f"{label};{' '.join(words)} and so on")
    (data := tmp_path / "reviews.csv").write_text("\n".join(lines))
    common = ["conv-lstm", "--data", data, "--sequence-length", 16, "--batch-size", 32]
    first, out = tmp_path / "four", tmp_path / "two"
    train(*common, "--out", first, "--weight-bits", 4, "--act-bits", 32, "--epochs", 4)
    figures = train(
        *common, "--out", out, "--epochs", 1, "--init", first / "checkpoint.safetensors"
    )
    assert figures["verification"]["passed"] and figures["integer_accuracy"] > 0.95
    assert set(figures["weight_bits"].values()) == {2}

    texts = ["The film was SUPERB, and so on!", "Dreadful plot, unseen cast and so on."]
    tokens = Vocabulary.load(out / "vocabulary.json").encode(texts)
    logits = vecq_hw.simulate(vecq_hw.compile_qonnx(out / "model.onnx"), tokens)
    classes = json.loads((out / "classes.json").read_text())
    assert [classes[int(logit > 0)] for logit in logits[:, 0]] == ["praise", "blame"]
