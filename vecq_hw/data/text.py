"""Texts and their labels from a CSV file or a workbook."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vecq_hw._files import StrPath
from vecq_hw.data import numbers
from vecq_hw.data.columns import ColumnChoice
from vecq_hw.data.description import DataDescription
from vecq_hw.data.header import name_key, tidy_name
from vecq_hw.data.reuse import reusable
from vecq_hw.data.rows import DecodedText, Row, is_workbook, workbook_rows
from vecq_hw.data.source import listed, warn
from vecq_hw.errors import VecQError

# The first group that a header has wins, so "text" beats "comment".
_TEXT_NAMES = (("text",), ("review", "sentence", "content", "body", "comment", "message", "tweet"))
_LABEL_NAMES = (("label",), ("labels", "sentiment", "class", "category", "target", "topic"))
_SEPARATORS = "\t;,|"
_HEAD_ROWS = 20
_NAME_COLUMNS = (
    "Start the file with a header that calls one column 'text' and one 'label', "
    "or name the labels with --label-column and the rest with --ignore-column"
)


@dataclass(frozen=True)
class TextTable:
    """`labels` has one row of cells for each text, or is None if the file has none."""

    path: Path
    texts: list[str]
    labels: list[list[str]] | None
    columns: list[str]
    text_column: str
    label_columns: list[str]

    def label_values(self) -> np.ndarray:
        """Numbers with one column for each, or class names."""
        if self.labels is None:
            raise VecQError(
                f"Cannot tell the texts from the labels in {self.path}. {_NAME_COLUMNS}."
            )
        cells = np.array(self.labels)
        try:
            values = np.char.replace(cells, ",", ".").astype(np.float64)
        except ValueError:
            return cells
        return values if np.isfinite(values).all() else cells


@dataclass(frozen=True)
class _Layout:
    separator: str
    #: The number of rows above the first text.
    skip: int
    names: list[str]
    text: int
    labels: list[int]


def read_texts(path: StrPath) -> tuple[list[str], list[str]]:
    """The texts of a table, and their labels as written."""
    table = read_text_table(Path(path), ColumnChoice(), DataDescription())
    table.label_values()
    return table.texts, [row[0] for row in table.labels or ()]


@reusable
def holds_texts(path: Path, choice: ColumnChoice, known: DataDescription) -> bool:
    """Whether a text model's table has texts, and not token numbers or labels alone."""
    sheet = _Sheet(path, quiet=True)
    layout = _named_layout(sheet, choice, known)
    words = {cell for cells in sheet.head(",")[1:] or sheet.head(",") for cell in cells}
    labels = set(map(name_key, known.classes))
    plain = (name_key(w) in labels or not re.search(r"[^\W\deE]", w) for w in words)
    return layout is not None or not all(plain)


@reusable
def read_text_table(path: Path, choice: ColumnChoice, known: DataDescription) -> TextTable:
    sheet = _Sheet(path)
    layout = _named_layout(sheet, choice, known) or _headerless_layout(sheet, choice, known)
    if layout is None:
        if path.suffix.lower() != ".txt":
            raise VecQError(f"Cannot tell the texts from the labels in {path}. {_NAME_COLUMNS}.")
        lines = [line.strip() for line in sheet.content.splitlines() if line.strip()]
        return TextTable(path, lines, None, [], "text", [])
    names, texts, labels = layout.names, [], []
    keys = list(map(name_key, names))
    for line, cells in itertools.islice(sheet.rows(layout.separator), layout.skip, None):
        if len(names) == 1:
            cells = [layout.separator.join(cells)]
        if len(cells) < len(names) or any(cells[len(names) :]):
            raise VecQError(
                f"{path}, line {line}: {len(cells)} fields where {len(names)} are expected. "
                f"Complete the line, and put a text with {layout.separator!r} in double quotes."
            )
        if not all(cells[column] for column in layout.labels):
            raise VecQError(f"{path}, line {line}: the label is empty. Add it or remove the line.")
        # Files that were joined repeat their header.
        if not layout.skip or [cell.casefold() for cell in cells] != keys:
            texts.append(cells[layout.text])
            labels.append([cells[column] for column in layout.labels])
    if not texts:
        raise VecQError(f"{path} holds no texts below its header. Give one text a row.")
    label_names = [names[column] for column in layout.labels]
    columns = list(dict.fromkeys(filter(None, names)))
    return TextTable(
        path, texts, labels if label_names else None, columns, names[layout.text], label_names
    )


class _Sheet:
    """A file's rows that are not blank, under any separator."""

    def __init__(self, path: Path, *, quiet: bool = False) -> None:
        self.path, self.content = path, ""
        self._stored = workbook_rows(path) if is_workbook(path) else None
        if self._stored is not None:
            return
        decoded = DecodedText(path)
        self.content = re.sub(r"\A\s*```\w*\r?\n|\n```\s*\Z", "\n", decoded.text)
        problem = f"{path}, line {decoded.code_page_line}: the text is not Unicode"
        if decoded.other_script:
            raise VecQError(f"{problem}. Save the file as UTF-8.")
        if decoded.code_page_line and not quiet:
            warn(f"{problem}, and is read as Windows-1252. To be sure, save the file as UTF-8.")

    def head(self, separator: str) -> list[list[str]]:
        """The first rows, as far as this separator makes sense of them."""
        head = []
        try:
            for _, cells in itertools.islice(self.rows(separator, 1 << 16), _HEAD_ROWS):
                head.append(cells)
        except VecQError:
            pass
        return head

    def rows(self, separator: str, characters: int | None = None) -> Iterator[Row]:
        if self._stored is not None:
            yield from self._stored
            return
        content = self.content[:characters]
        # Between tabs, quotes are often just part of the text.
        plain = separator == "\t" and not _quotes_are_sound(content, separator)
        reader = csv.reader(
            io.StringIO(content, newline=""),
            delimiter=separator,
            quoting=csv.QUOTE_NONE if plain else csv.QUOTE_MINIMAL,
            skipinitialspace=True,
            strict=True,
        )
        line = 1
        try:
            for row in reader:
                if any(cells := [cell.strip() for cell in row]):
                    yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            raise VecQError(
                f"{self.path}, line {line}: {error}. Close each quoted text, double the quotes "
                f"inside it, and keep it under {csv.field_size_limit():,} characters."
            ) from None


def _quotes_are_sound(content: str, separator: str) -> bool:
    """Whether quotes pair up, without any text swallowing the separator of a later row."""
    reader = csv.reader(io.StringIO(content, newline=""), delimiter=separator, strict=True)
    try:
        return not any("\n" in cell and separator in cell for row in reader for cell in row)
    except csv.Error:
        return False


def _named_layout(sheet: _Sheet, choice: ColumnChoice, known: DataDescription) -> _Layout | None:
    """From the first row that names the texts and the labels, or else the texts alone."""
    heads = {mark: sheet.head(mark) for mark in _SEPARATORS}
    found = []
    for row in range(_HEAD_ROWS):
        for mark, head in heads.items():
            names = list(map(tidy_name, head[row])) if row < len(head) else []
            if roles := _roles(sheet.path, names, choice, known):
                found.append(_Layout(mark, row + 1, names, *roles))
    # A lone word "review" further down is a text, and no header.
    unlabelled = [layout for layout in found if layout.skip == 1 or len(layout.names) > 1]
    layout = next((layout for layout in found if layout.labels), None) or max(
        unlabelled, key=lambda layout: (-layout.skip, len(layout.names)), default=None
    )
    for name in (*choice.labels, *choice.ignored) if layout else ():
        if layout and not _positions(layout.names, [name]):
            raise VecQError(f"{sheet.path} has no column {name!r}. It has {listed(layout.names)}.")
    return layout


def _roles(
    path: Path, names: list[str], choice: ColumnChoice, known: DataDescription
) -> tuple[int, list[int]] | None:
    """The column of texts and those of labels, if `names` is a header."""
    ignored = _positions(names, choice.ignored)
    keys = ["" if i in ignored else name_key(name) for i, name in enumerate(names)]
    stated = _positions(names, choice.labels or known.label_columns)
    labels = stated if len(stated) == len(choice.labels or known.label_columns) else []
    rivals = [] if labels or choice.labels else _matches(keys, _LABEL_NAMES)
    keys = ["" if i in labels else key for i, key in enumerate(keys)]
    texts = _matches(keys, ((name_key(known.text_column or "text"),), *_TEXT_NAMES))
    others = [i for i, key in enumerate(keys) if key not in ("", "id", "index") and i not in rivals]
    by_name = bool(rivals) or any(not name.isdecimal() for name in choice.labels if labels)
    if not texts and by_name and len(others) == 1 and len(names[others[0]].split()) <= 3:
        texts = others
    if not texts:
        return None
    for role, columns in (("text", texts), ("label", rivals)):
        if len(columns) > 1:
            both = " and ".join(repr(names[i]) for i in columns)
            raise VecQError(f"In {path}, {both} could each be the {role}. {_NAME_COLUMNS}.")
    return texts[0], labels or rivals


def _headerless_layout(
    sheet: _Sheet, choice: ColumnChoice, known: DataDescription
) -> _Layout | None:
    """Two columns, of which one holds a few values that come again."""
    classes = set(map(name_key, known.classes))
    for mark in _SEPARATORS:
        head = sheet.head(mark)
        if not head or any(len(cells) != 2 for cells in head):
            continue
        columns = list(zip(*(cells[:2] for _, cells in sheet.rows(mark)), strict=False))
        # A header's words do not come again as a label does.
        is_label = [
            (2 * len(set(c)) <= len(c) and c[0] in c[1:])
            or classes.issuperset(map(name_key, c))
            or all(map(numbers.is_number, c))
            for c in columns
        ]
        if choice.labels:
            is_label = [choice.labels == (str(i),) for i in (1, 2)]
        if is_label in ([True, False], [False, True]):
            names = ["label" if flag else "text" for flag in is_label]
            return _Layout(mark, 0, names, names.index("text"), [names.index("label")])
    return None


def _positions(names: list[str], wanted: Sequence[str]) -> list[int]:
    places = {str(i + 1): i for i in range(len(names))}
    places |= {name_key(name): i for i, name in enumerate(names)}
    return [places[key] for key in map(name_key, wanted) if key in places]


def _matches(keys: list[str], groups: Sequence[Sequence[str]]) -> list[int]:
    found = ([i for i, key in enumerate(keys) if key in group] for group in groups)
    return next(filter(None, found), [])
