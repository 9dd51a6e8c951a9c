"""Which columns become features and labels, in training and through a model's description."""

import numpy as np
import pytest
import xlsxwriter

from vecq_hw import VecQError
from vecq_hw.data import (
    DataDescription,
    DataWarning,
    read_dataset,
    read_inputs,
    read_labels,
    read_text_dataset,
)

pytestmark = pytest.mark.filterwarnings("error::vecq_hw.data.DataWarning")

ROWS = 60
_random = np.random.default_rng(0)
KINDS = {
    "float": lambda: np.round(_random.normal(size=ROWS), 4),
    "int": lambda: _random.integers(64, size=ROWS),
    "class": lambda: _random.permutation(np.arange(ROWS) % 3),
    "word": lambda: _random.permutation(["dog", "cat", "big bird"] * (ROWS // 3)),
    "count": lambda: np.arange(1, ROWS + 1),
    "key": lambda: _random.permutation(10 * ROWS)[:ROWS],
    "time": lambda: [f"2024-03-{i % 3 + 1:02} 12:00:00" for i in range(ROWS)],
    "file": lambda: [f"{i}.wav" for i in range(ROWS)],
    "truth": lambda: _random.random(ROWS) > 0.5,
    "price": lambda: _random.integers(25, 350, ROWS),
    "unit": lambda: [f"{i} V" for i in range(ROWS)],
}


def table(folder, columns, name="set.csv", header=True):
    """`columns` is "name:kind ...", with floats where no kind is given."""
    pairs = [(*column.split(":"), "float")[:2] for column in columns.split()]
    cells = {column: KINDS[kind]() for column, kind in pairs}
    rows = [list(cells)] * header + list(zip(*cells.values(), strict=True))
    (folder / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return folder / name, cells


def saved(folder, text):
    (folder / "new.csv").write_text(text, encoding="utf-8")
    return folder / "new.csv"


@pytest.mark.parametrize(
    ("columns", "options", "features", "label"),
    [
        ("a label:class b", {}, "a b", "label"),
        ("a b y:class", {}, "a b", "y"),
        ("x y:class", {}, "x", "y"),
        ("a y Class:class", {}, "a y", "Class"),
        ("x:int y:int z:int activity:word", {}, "x y z", "activity"),
        ("t x y:class", {"label_columns": ["y"]}, "t x", "y"),
        ("x y z activity:class", {"label_columns": "ACTIVITY"}, "x y z", "activity"),
        ("a b c:class", {"label_columns": [3]}, "a b", "c"),
        ("id:count diagnosis:word a b", {}, "a b", "diagnosis"),
        (":count at:time name:file on:truth a kind:word", {}, "on a", "kind"),
        ("a b:unit label:class target", {"ignore_columns": ["b", "target"]}, "a", "label"),
    ],
)
def test_the_only_reading_is_taken(tmp_path, columns, options, features, label):
    path, cells = table(tmp_path, columns)
    data = read_dataset(path, **options)
    assert data.description.features == tuple(features.split())
    assert data.description.label_columns == (label,)
    assert len(data.left_out) == len(cells) - len(features.split()) - 1
    x, y = map(np.concatenate, zip(data.train.batch(), data.test.batch(), strict=True))
    expected = np.float32([cells[name] for name in features.split()]).T
    read = sorted(zip(x.tolist(), (data.classes[i] for i in y), strict=True))
    assert read == sorted(zip(expected.tolist(), map(str, cells[label]), strict=True))
    # The same file, as a command reads it later.
    assert np.float32(read_inputs(path, description=data.description)).tolist() == expected.tolist()
    again = read_labels(path, description=data.description)
    assert [data.classes[i] for i in again] == list(map(str, cells[label]))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("t x y:class", "'y' may be a coordinate or the label.*--label-column"),
        ("x:int y:int z:int activity:class", "--label-column"),
        ("a label:class target:class", "'label', 'target' could each be the label"),
        ("a y:class kind:word", "'y', 'kind' could each"),
        ("a colour:word kind:word", "'colour', 'kind' could each"),
        ("sex:word length rings:class", "'sex', 'rings' could each"),
        ("a b c:class", "--label-column: one of 'a', 'b', 'c'"),
        ("a target:price", "--regression .* --classification"),
        ("a volts:unit label:class", "'0 V' is not a finite number.*--ignore-column"),
    ],
)
def test_rival_readings_name_the_option(tmp_path, columns, cause):
    with pytest.raises(VecQError, match=cause):
        read_dataset(table(tmp_path, columns)[0])


@pytest.mark.parametrize(
    ("columns", "features", "doubt"),
    [
        ("id iq label:class", ("id", "iq"), "'id' is read as a feature"),
        ("no:count a label:class", ("no", "a"), "'no' is read as a feature"),
        ("id:key a label:class", ("a",), "'id' is taken for row numbers"),
        ("colour:word a label:class", ("a",), "'colour' holds words"),
    ],
)
def test_a_doubtful_column_is_named(tmp_path, columns, features, doubt):
    with pytest.warns(DataWarning, match=doubt):
        assert read_dataset(table(tmp_path, columns)[0]).description.features == features


def test_a_feature_that_repeats_the_label_is_named(tmp_path):
    rows = "".join(f"{i * 7 % 11},{5 - i % 2},{'ab'[i % 2]}\n" for i in range(30))
    with pytest.warns(DataWarning, match="'code' repeats the labels"):
        read_dataset(saved(tmp_path, "a,code,kind\n" + rows))


def test_a_table_without_a_header(tmp_path):
    path, cells = table(tmp_path, "a b kind:word", header=False)
    described = read_dataset(path).description
    assert described.classes == ("big bird", "cat", "dog")
    assert read_inputs(path, (2,), description=described)[:, 1].tolist() == cells["b"].tolist()
    for text in ("1.5,2\n", "p,q\n1.5,2\n"):
        assert read_inputs(saved(tmp_path, text), (2,), description=described).tolist() == [
            [1.5, 2]
        ]


@pytest.mark.parametrize(
    ("labels", "classes"),
    [
        (["-1", "1"], ["-1", "1"]),
        (["100", "20.0"], ["20", "100"]),
        (["True", "False"], ["False", "True"]),
        (["7", "J"], ["7", "J"]),
        (["None", "Mild"], ["Mild", "None"]),
    ],
)
def test_labels_that_are_no_class_numbers(tmp_path, labels, classes):
    rows = "".join(f"{i * 7 % 11},{label}\n" for i, label in enumerate(labels * 10))
    path = saved(tmp_path, "a,label\n" + rows)
    data = read_dataset(path)
    assert data.classes == classes
    found = [classes[i] for i in read_labels(path, description=data.description)[:2]]
    assert found == [label.removesuffix(".0") for label in labels]


@pytest.mark.parametrize(
    ("labels", "classes", "doubt"),
    [
        (["cat"] * 10 + ["Cat.", "dog"], ["cat", "dog"], "'Cat.' is read as 'cat'"),
        (["a", "A"] * 6, ["A", "a"], "two classes"),
    ],
)
def test_two_spellings_of_a_class(tmp_path, labels, classes, doubt):
    path = saved(tmp_path, "a,label\n" + "".join(f"1,{label}\n" for label in labels))
    with pytest.warns(DataWarning, match=doubt):
        assert read_dataset(path).classes == classes


def test_one_hot_columns_name_the_classes(tmp_path):
    rows = "".join(f"{i * 7 % 11},{i % 2},{1 - i % 2}\n" for i in range(20))
    path = saved(tmp_path, "a,up,down\n" + rows)
    described = read_dataset(path, label_columns=["up", "down"]).description
    found = read_labels(path, description=described)
    assert [described.classes[i] for i in found[:2]] == ["down", "up"]


@pytest.mark.parametrize(
    ("columns", "options", "targets"),
    [
        ("a target", {}, ["target"]),
        ("a target:price", {"regression": True}, ["target"]),
        ("u a v", {"label_columns": ["v", "u"]}, ["v", "u"]),
    ],
)
def test_regression_targets(tmp_path, columns, options, targets):
    path, cells = table(tmp_path, columns)
    data = read_dataset(path, **options)
    assert data.description.regression and not data.classes and data.train.shape == (1,)
    expected = np.float32([cells[name] for name in targets]).T
    assert np.array_equal(read_labels(path, description=data.description), expected)
    assert sorted([*data.train.labels.tolist(), *data.test.labels.tolist()]) == sorted(
        expected.tolist()
    )


def test_the_test_table_of_a_folder_is_matched_by_name(tmp_path):
    table(tmp_path, "a b label:word", "train.csv")
    (tmp_path / "test.csv").write_text("LABEL;b;a\ndog;2;1\n")
    data = read_dataset(tmp_path)
    assert data.test.inputs.tolist() == [[1, 2]] and data.classes[data.test.labels[0]] == "dog"
    assert read_inputs(tmp_path, description=data.description).tolist() == [[1, 2]]
    (tmp_path / "test.csv").write_text("b,a\n2,1\n")
    with pytest.warns(DataWarning, match="has no labels"):
        assert read_dataset(tmp_path).held_out


MOTOR = DataDescription(
    features=["Température", "rpm"],
    classes=["fine", "worn", "broken"],
    label_columns=["state"],
    columns=["day", "Température", "state", "rpm"],
)


@pytest.mark.parametrize(
    "text",
    [
        "rpm,Température\n1200,0.5\n",
        "RPM ,TEMPE\u0301RATURE\n1200,0.5\n",
        "state,rpm,day,Température\nworn,1200,3,0.5\n",
        "# rpm,Température\n1200,0.5\n",
        ",rpm,Température\n0,1200,0.5\n",
        '"rpm","Température"\n"1",1200,0.5\n',
        "3,0.5,worn,1200\n",
        "0.5,1200\n",
    ],
)
def test_columns_reach_the_model_by_name(tmp_path, text):
    assert read_inputs(saved(tmp_path, text), (2,), description=MOTOR).tolist() == [[0.5, 1200]]


def test_missing_and_unknown_names_are_named(tmp_path):
    with pytest.raises(VecQError, match=r"no column 'rpm'.*does not know 'speed'"):
        read_inputs(saved(tmp_path, "speed,Température\n1,2\n"), (2,), description=MOTOR)
    path = saved(tmp_path, "rpm,volts,Température\n1,5,2\n")
    with pytest.warns(DataWarning, match="does not know 'volts'"):
        assert read_inputs(path, (2,), description=MOTOR).tolist() == [[2, 1]]
    with pytest.raises(VecQError, match="no column 'state'"):
        read_labels(path, description=MOTOR)
    with pytest.raises(VecQError, match="class 'rusty', which the model does not know"):
        read_labels(saved(tmp_path, "state\nfine\nrusty\n"), description=MOTOR)


@pytest.mark.parametrize(
    "text", ["broken\nWorn\n", "truth\nbroken\nworn\n", "rpm,state\n1,broken\n2,worn\n"]
)
def test_classes_reach_the_model_by_name(tmp_path, text):
    assert read_labels(saved(tmp_path, text), description=MOTOR).tolist() == [2, 1]


def test_class_numbers_say_what_they_mean(tmp_path):
    with pytest.warns(DataWarning, match="'1 = worn', '2 = broken'"):
        assert read_labels(saved(tmp_path, "2\n1\n"), description=MOTOR).tolist() == [2, 1]
    with pytest.warns(DataWarning, match="no sample has '0', '2'"):
        assert len(read_dataset(saved(tmp_path, "a,label\n" + "5,1\n5,3\n" * 5)).classes) == 4


def test_a_feature_is_never_taken_for_the_labels(tmp_path):
    known = DataDescription(features=["a"], classes=["off", "on"])
    assert read_labels(saved(tmp_path, "mode,a\non,0\n"), description=known).tolist() == [1]
    with pytest.raises(VecQError, match="no column that can be the labels"):
        read_labels(saved(tmp_path, "a\n0\n1\n"), description=known)


@pytest.mark.parametrize("header", ["id,iq,speed,label", "x,y,z,Class", "a,b,c,y"])
def test_without_a_description_a_label_still_never_becomes_a_feature(tmp_path, header):
    assert read_inputs(saved(tmp_path, f"{header}\n4,5,6,1\n"), (3,)).tolist() == [[4, 5, 6]]


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                sheet.write_row(i + 1, 1, row)
    return path


def test_a_workbook(tmp_path):
    rows = [["# Run: 7"], [], ["rpm", "state", "Température"], ["-", "", "-"]]
    rows += [[1200, "worn", 1.234], ["7", 0, -2]]
    path = workbook(tmp_path / "log.XLSX", readings=rows, notes=[["By hand"]], blank=[])
    with pytest.raises(VecQError, match="no column 'speed'"):
        read_inputs(path, ignore_columns=["speed"])
    assert read_inputs(path, description=MOTOR).tolist() == [[1.234, 1200], [-2, 7]]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(VecQError, match="is damaged"):
        read_inputs(path)


def test_the_sheets_of_a_workbook(tmp_path):
    first, second = ([["a", "label"], [n, 0], [n + 5, 1]] for n in (1, 2))
    path = workbook(tmp_path / "set.xlsx", May=first, June=second)
    with pytest.raises(VecQError, match="sheets 'May', 'June'"):
        read_inputs(path)
    assert read_inputs(path / "June").tolist() == [[2], [7]]
    data = read_dataset(workbook(path, Test=first, Train=second))
    assert (data.train.inputs.tolist(), data.test.inputs.tolist()) == ([[2], [7]], [[1], [6]])


def test_texts_become_the_tokens_of_training(tmp_path):
    rows = [
        ["words", "id", "stars"],
        *([t, 1, s] for t, s in [("so good", "hi"), ("bad", "lo")] * 9),
    ]
    data, _ = read_text_dataset(
        workbook(tmp_path / "t.xlsx", all=rows), length=2, label_columns=["stars"]
    )
    known = data.description
    good, so = (2 + known.vocabulary.words.index(word) for word in ("good", "so"))
    (tmp_path / "lines.txt").write_text("Good, new\n\nso\n")
    tables = ["words\nGood, new\nso\n", "stars;words\nlo;Good, new\nhi;so\n", f"{good},1\n0,{so}\n"]
    for text in tables:
        assert read_inputs(saved(tmp_path, text), (2,), description=known).tolist() == [
            [good, 1],
            [0, so],
        ]
    assert read_inputs(tmp_path / "lines.txt", description=known).tolist() == [[good, 1], [0, so]]
    for text in (
        tables[1],
        "lo\nhi\n",
        "stars\nlo\nhi\n",
    ):
        assert read_labels(saved(tmp_path, text), description=known).tolist() == [1, 0]


def test_western_text_is_read_with_a_warning(tmp_path):
    (path := tmp_path / "t.csv").write_bytes(
        ("text,label\n" + "café,a\nthé,b\n" * 9).encode("cp1252")
    )
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert set(read_text_dataset(path)[1].words) == {"café", "thé"}
