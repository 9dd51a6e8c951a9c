import csv
import gzip
import io
import json

import numpy as np
import pytest

from vecq_hw import VecQError
from vecq_hw.data import Vocabulary, read_text_dataset
from vecq_hw.data.text import read_texts
from vecq_hw.data.vocabulary import split_words

TEXTS = ['Good, "very" good; café', "Bad\nand long", "好电影", "#1 bad | 3,5", "fine", "dull"]
LABELS = ["pos", "neg", "pos", "neg", "pos", "neg"]
ROWS = list(zip(TEXTS, LABELS, strict=True))
HEADER = ("text", "label")


def table(rows, separator=",", **options):
    csv.writer(out := io.StringIO(), delimiter=separator, **options).writerows(rows)
    return out.getvalue()


def saved(folder, content, name="texts.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


CLEAN = table([HEADER, *ROWS])
ORDINARY = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": table([HEADER, *ROWS], "\t").encode("utf-16"),
    "semicolons": "sep=;\n" + table([HEADER, *ROWS], ";"),
    "all quoted": table([HEADER, *ROWS], quoting=csv.QUOTE_ALL, lineterminator="\n"),
    "title and blank lines": table([["Reviews, 2024"], [], HEADER, *ROWS[:2], ["", ""], *ROWS[2:]]),
    "other names": table([("", "Sentiment", "Review"), *((7, y, x) for x, y in ROWS)]),
    "joined files": table([HEADER, *ROWS[:3], HEADER, *ROWS[3:]]),
    "no header": table(ROWS),
    "no header, label first": table([row[::-1] for row in ROWS], "\t"),
}


@pytest.mark.parametrize("kind", ORDINARY)
def test_an_ordinary_file_reads_as_the_clean_one(kind, tmp_path):
    assert read_texts(saved(tmp_path, ORDINARY[kind])) == (TEXTS, LABELS)


@pytest.mark.parametrize("texts", [['"Jaws" is good', "bad"], ['"opens', "within", 'closes"']])
def test_loose_quotes_between_tabs_lose_no_row(texts, tmp_path):
    content = "text\tlabel\n" + "".join(f"{text}\t1\n" for text in texts)
    assert read_texts(saved(tmp_path, content))[0] == texts


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "Cannot tell"),
        ("text,label\n", "no texts"),
        ("text,label\ngood,1\nwell, bad,0\n", "line 3: 3 fields"),
        ('text,label\n"a\nb",1\nbad\n', "line 4: 1 fields"),
        ('text,label\ngood,1\n"bad,0\nfine,1\n', "line 3.*Close each quoted"),
        ("text,label\ngood,1\nbad,\n", "line 3: the label is empty"),
        ("text,label\ngood,1\nплохо,0\n".encode("cp1251"), "line 3.*UTF-8"),  # noqa: RUF001
        ("review,comment,label\na,b,1\n", "'review' and 'comment'"),
        (table([("words", "stars"), *ROWS]), "Cannot tell"),
        ("text,label\n" + "good,1\n" * 5, "one label"),
        ("text,label\n" + "".join(f"a,name{i}\n" for i in range(9)), "9 different labels"),
        ("text,label\n" + "?,0\n!,1\n" * 5, "no words"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(content, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        read_text_dataset(saved(tmp_path, content))


@pytest.mark.parametrize(
    "labels, classes, numbers",
    [
        (["pos", "neg"], ["neg", "pos"], [1, 0]),
        (["2", "0.0"], ["0", "1", "2"], [2, 0]),
        (["1", "-1"], ["-1", "1"], [1, 0]),
    ],
)
def test_a_folder_gives_both_parts_one_numbering(labels, classes, numbers, tmp_path):
    saved(tmp_path, table([HEADER, ("b a b", labels[0]), ("c", labels[1])]), "train.csv")
    saved(tmp_path, table([HEADER, ("new c", labels[0])]), "test.csv")
    data, vocabulary = read_text_dataset(tmp_path, length=3)
    assert (data.classes, data.held_out, vocabulary.words) == (classes, False, ("b", "a", "c"))
    assert (data.train.labels.tolist(), data.test.labels.tolist()) == (numbers, numbers[:1])
    assert data.train.inputs.tolist() == [[2, 3, 2], [0, 0, 4]]
    assert data.test.inputs.tolist() == [[0, 1, 4]]


def test_held_out_texts_are_shuffled_and_add_no_words(tmp_path):
    rows = [(f"word{i}", i // 100) for i in range(200)]
    data, vocabulary = read_text_dataset(saved(tmp_path, table([HEADER, *rows])), length=1)
    assert (len(data.train), len(data.test), len(vocabulary)) == (180, 20, 182)
    assert set(data.test.labels) == {0, 1} and (data.test.inputs == 1).all()


@pytest.mark.parametrize(
    "text, words",
    [
        ("It\u2019s GOOD.<br /><br />10/10 -- 'so_so'", ["it's", "good", "10", "10", "so", "so"]),
        ("Cafe\u0301 CAFÉ", ["café", "café"]),
        ("NBA总决赛。", ["nba", "总", "决", "赛"]),
        ("अच्छी फिल्म", ["अच्छी", "फिल्म"]),
    ],
)
def test_words(text, words):
    assert split_words(text) == words


def test_a_vocabulary_keeps_the_commonest_words_and_the_end_of_a_text(tmp_path):
    fitted = Vocabulary.fit(["z z é é é rare"], size=4, length=3)
    vocabulary = Vocabulary.load(saved(tmp_path, fitted.to_json()))
    rows = vocabulary.encode(["é é z rare é", ""])
    assert rows.tolist() == [[3, 1, 2], [0, 0, 0]] and rows.dtype == np.int32
    with pytest.raises(VecQError, match="list of texts"):
        vocabulary.encode("z")


@pytest.mark.parametrize(
    "content, message",
    [
        (json.dumps({"version": 2}), "newer"),
        (json.dumps({"version": 1, "length": 3, "words": [1]}), "no vocabulary"),
        ("{", "no vocabulary"),
    ],
)
def test_a_foreign_vocabulary_is_refused(content, message, tmp_path):
    with pytest.raises(VecQError, match=message):
        Vocabulary.load(saved(tmp_path, content))
