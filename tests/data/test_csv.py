import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vecq_hw import VecQError
from vecq_hw.data import DataWarning, read_inputs, read_labels, rows

VALUES = [[0.5, -1.25, 3.0], [1200.0, 0.0, 1e-05]]
ROWS = "0.5,-1.25,3\n1200,0,1e-05\n"
GERMAN = "0,5;-1,25;3\n1200;0;1E-05\n"
ORDINARY = {
    "clean": ROWS,
    "header": "a,b,c\n" + ROWS,
    "title, metadata and units": "Run 7\nExported,2024\n\na,b,c\n[V],[V],[m/s2]\n" + ROWS,
    "title padded by a spreadsheet": "Run 7,,\n,,\na,b,c\n" + ROWS + ",,\n",
    "comments": "# a b c\n" + ROWS + "# end\n",
    "blank lines": "\n0.5,-1.25,3\n  \n\n1200,0,1e-05",
    "windows line ends": ROWS.replace("\n", "\r\n"),
    "old mac line ends": ROWS.replace("\n", "\r"),
    "semicolons and decimal commas": "a;b;c\n" + GERMAN,
    "stated separator": "sep=;\n" + GERMAN,
    "tabs": ROWS.replace(",", "\t"),
    "spaces": "  0.5  -1.25  3\n  1200  0  1e-05\n",
    "spaces after commas": ROWS.replace(",", ", "),
    "quoted decimal commas": '"0,5","-1,25",3\n1200,0,1e-05\n',
    "trailing separator": ROWS.replace("\n", ",\n"),
    "empty first column": ",0.5,-1.25,3\n,1200,0,1e-05\n",
    "minus sign": ROWS.replace("-1", "\N{MINUS SIGN}1"),
    "pandas column numbers": "0,1,2\n0.5,-1.25,3.0\n1200.0,0.0,1e-05\n",
    "pandas index": ",0,1,2\n0,0.5,-1.25,3\n1,1200,0,1e-05\n",
    "label column": "Label,a,b,c\n7,0.5,-1.25,3\n1,1200,0,1e-05\n",
    "feature called y": "x,y,z,label\n0.5,-1.25,3,7\n1200,0,1e-05,1\n",
    "column of notes": "a,b,c,note\n0.5,-1.25,3,ok\n1200,0,1e-05,redo\n",
    "thousands commas": '0.5,-1.25,3\n"1,200",0,1e-05\n',
    "thousands points": "0,5;-1,25;3\n1.200,0;0;1E-05\n",
    "thousands spaces": "0,5;-1,25;3\n1\N{NO-BREAK SPACE}200;0;1E-05\n",
    "accounting": '$0.50,(1.25),3\n"$1,200.00",0,1e-05\n',
    "trailing minus": ROWS.replace("-1.25", "1.25-"),
    "full-width digits": ROWS.replace("3", "\N{FULLWIDTH DIGIT THREE}"),
    "dates and times": "2024-03-01 12:00,0.5,-1.25,3\n2024-03-01 12:05,1200,0,1e-05\n",
    "notes on two lines": 'a,b,c,note\n0.5,-1.25,3,"a;b|c\nd"\n1200,0,1e-05,\n',
    "joined files": "a,b,c\n" + ROWS.replace("\n1", "\na,b,c\n1"),
    "wavelengths as names": "400,410,420,class\n0.5,-1.25,3,7\n1200,0,1e-05,1\n",
    "utf-8 mark": ROWS.encode("utf-8-sig"),
    "utf-16": GERMAN.encode("utf-16"),
    "utf-16 without a mark": ROWS.encode("utf-16-be"),
    "utf-32": ROWS.encode("utf-32"),
    "code page": ("Höhe;Maß;°C\n" + GERMAN).encode("cp1252"),
    "gzip": gzip.compress(ROWS.encode()),
}
REFUSED = {
    "1,2,3\n4,5\n6,7,8\n": "line 2: 2 values where the other rows have 3",
    "1,2\n4,5,6\n6,7,8\n": "line 1: 2 values where the other rows have 3",
    "1,,3\n4,5,6\n": "line 1, value 2: the cell is empty",
    "oops,2,3\n4,5,6\n": "line 1, value 1: 'oops' is not a finite number",
    "a,b,c\noops,2,3\n4,5,6\n": "line 2, value 1: 'oops' is not a finite number",
    "1V,2V,3V\n4,5,6\n": "line 1, value 1: '1V'",
    "nan,nan,nan\n4,5,6\n": "line 1, value 1: 'nan'",
    "#DIV/0!,2,3\n4,5,6\n": "line 1, value 1: '#DIV/0!'",
    "1,2,3\n4,5,1e999\n": "line 2, value 3",
    "1,2,3\n4,5,1_0\n": "line 2, value 3",
    "1,2,3\n4,5,6\nTotal,7,9\n": "line 3, value 1: 'Total'",
    '"1,234",2,3\n': "'1,234' may mark decimals or thousands",
    "1.234;2;3\n": "'1.234' may mark decimals or thousands",
    "1.5;2;3\n1,5;2;3\n": "decimal mark is unclear",
    "0,1,2\n4,5,6\n": "column numbers or a sample",
    "1,2,3,4\n": "4 values a line, and the model takes 3",
    'a,b,c,d\n1,2,3,"x\n4,5,6,y"\n': "line 2: a quote is not closed",
    "1,2,3\n4,5,10²\n": "line 2, value 3",
    "a,b,c\n1,2,?\n4,5,?\n": "line 2, value 3: '\\?' .* in the column 'c'",
    "a,b,c\n": "no rows of numbers",
    "": "is empty",
    "\x08\x07\x12\x07pytorch": "no format that vecq-hw reads",
}


def saved(folder, content):
    path = folder / "table é.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_gives_the_clean_result(tmp_path, form):
    assert read_inputs(saved(tmp_path, ORDINARY[form]), (3,)).tolist() == VALUES


@pytest.mark.parametrize("content", REFUSED)
def test_a_damaged_or_ambiguous_file_is_named(tmp_path, content):
    with pytest.raises(VecQError, match=REFUSED[content]):
        read_inputs(saved(tmp_path, content), (3,))


def test_a_row_of_totals_is_no_sample(tmp_path):
    path = saved(tmp_path, "part,a,b,c\nnut,1,2,3\nbolt,4,5,6\nTotal,5,7,9\n")
    with pytest.warns(DataWarning, match="line 4"):
        assert read_inputs(path, (3,)).tolist() == [[1, 2, 3], [4, 5, 6]]


def test_rows_take_the_shape_of_the_model(tmp_path):
    assert read_inputs(saved(tmp_path, "4,3,2,1\n"), (1, 2, 2)).tolist() == [[[[4, 3], [2, 1]]]]
    assert read_inputs(saved(tmp_path, "4,3\n2,1\n"), (1, 2, 2)).tolist() == [[[[4, 3], [2, 1]]]]


def test_one_column_with_decimal_commas_is_not_read_as_two(tmp_path):
    with pytest.raises(VecQError, match="decimal mark"):
        read_inputs(saved(tmp_path, "0,5\n1,25\n"), (1,))


@pytest.mark.parametrize(
    "content",
    [
        "2\n0\n1\n",
        "digit\n2.0\n0.0\n1.0\n",
        "2,0,1\n",
        "0,0,1\n1,0,0\n0,1,0\n",
        "a;Label;b\n0,5;2;1\n0;0;1\n3;1;1\n",
        ",0\n0,2\n1,0\n2,1\n",
    ],
)
def test_labels(tmp_path, content):
    labels = read_labels(saved(tmp_path, content))
    assert labels.tolist() == [2, 0, 1] and labels.dtype == np.int64


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1\n2.5\n", "label of sample 1 is 2.5"),
        ("1\n-1\n", "label of sample 1 is -1"),
        ('label\n""\n1\n', "line 2"),
        ("5,2\n3,4\n", "call that column 'label'"),
        ("a,label\n1,cat\n2,dog\n", "labels such as 'cat'"),
        ("file,label\nb.png,1\na.png,0\n", "by position"),
    ],
)
def test_bad_labels(tmp_path, content, cause):
    with pytest.raises(VecQError, match=cause):
        read_labels(saved(tmp_path, content))


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "TEXT_LIMIT", 1 << 20)
    with pytest.raises(VecQError, match="more than 1 MiB"):
        read_inputs(saved(tmp_path, gzip.compress(b"0,0\n" * 300_000)))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(2, 4).flatmap(
        lambda n: st.lists(
            st.lists(st.floats(-1e9, 1e9), min_size=n, max_size=n), min_size=1, max_size=4
        )
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), (" ", ",")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.booleans(),
)
def test_floats_survive_every_dialect(tmp_path_factory, table, marks, encoding, header):
    cells = [[f"{value:.17e}".replace(".", marks[1]) for value in row] for row in table]
    lines = [[f"x{i}" for i in range(len(table[0]))]] * header + cells
    text = "\n".join(marks[0].join(line) for line in lines)
    assert (
        read_inputs(saved(tmp_path_factory.getbasetemp(), text.encode(encoding))).tolist() == table
    )


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text('01.,;-e"a \t\n#', max_size=24))
def test_any_text_gives_numbers_or_a_message(tmp_path_factory, text):
    try:
        values = read_inputs(saved(tmp_path_factory.getbasetemp(), text))
    except VecQError as error:
        assert "table é.csv" in str(error)
    else:
        assert values.ndim == 2 and values.size and np.isfinite(values).all()
