"""Which of a table's columns are features and which are labels. Only one reading is accepted."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vecq_hw.data import images, numbers
from vecq_hw.data.description import DataDescription
from vecq_hw.data.header import LABEL_NAMES, name_key, tidy_name
from vecq_hw.data.source import listed, warn
from vecq_hw.data.table import Column, read_table
from vecq_hw.errors import VecQError

_ROW_NAMES = re.compile(r"id|index|unnamed: 0(\.\d)?")
#: In so few rows, a pattern may be chance.
_FEW_ROWS = 20
_CHOOSE = "Name the labels with --label-column"


@dataclass(frozen=True)
class ColumnChoice:
    """What the user said: columns by their names, or by their numbers from 1."""

    labels: Sequence[str] = ()
    ignored: Sequence[str] = ()

    def __post_init__(self) -> None:
        for field, given in (("labels", self.labels), ("ignored", self.ignored)):
            names = [given] if isinstance(given, str | int) else given
            object.__setattr__(self, field, tuple(dict.fromkeys(map(str, names))))

    def require_none(self, path: Path) -> None:
        if self.labels or self.ignored:
            raise VecQError(
                f"{path} is no table, and has no columns. "
                "Leave out --label-column and --ignore-column."
            )


class ColumnReader:
    """A table, read through the user's choice and through what a model knows of its data."""

    def __init__(self, path: Path, choice: ColumnChoice, known: DataDescription) -> None:
        table = read_table(path, known.classes)
        if not table.has_header and len(table.columns) == len(known.columns):
            pairs = zip(table.columns, known.columns, strict=True)
            table = replace(table, columns=[replace(c, name=name) for c, name in pairs])
        self.path, self.table, self.known = path, table, known
        self._by_name = {c.key: c for c in table.columns} | {c.name: c for c in table.columns}
        self._chosen = [self._named(name, "--label-column") for name in choice.labels]
        self.ignored = [self._named(name, "--ignore-column") for name in choice.ignored]
        if both := [column.name for column in self._chosen if column in self.ignored]:
            raise VecQError(f"The column {both[0]!r} is both a label and ignored. Choose one.")

    def labels(self, regression: bool | None = None) -> list[Column]:
        """The columns of labels, or none if no column claims to be one."""
        stated = self.stated_labels()
        return stated or self._guessed_labels(self._free(), regression)

    def features(self, labels: Sequence[Column]) -> list[Column]:
        """The model's, in its order; or else every column of numbers that has no other role."""
        if self._has_features():
            return self._matched(labels)
        free = [c for c in self._free() if c not in labels and c.kind == "numbers"]
        features = [column for column in free if not self._names_rows(column)]
        if not features:
            raise VecQError(
                f"{self.path} has no column of numbers to be a feature. For a table of texts, "
                "choose conv-lstm or plain-lstm, or add --text for your own model."
            )
        return features

    def inputs(self, size: int | None) -> np.ndarray:
        """The features of each row, for a model that takes `size` values."""
        if self._has_features():
            return self.table.numbers(self._matched(self._chosen))
        free = [c for c in self._free() if c.kind == "numbers" and c not in self._chosen]
        if size is None:
            free = self.features(self.labels())
        elif len(free) > size:
            free = self._without_surplus(free, size)
        elif odd := [c.name for c in free if c.key in LABEL_NAMES and len(free) == size]:
            warn(f"{self.path}: the column {odd[0]!r} is read as a feature, to give {size} values.")
        return self.table.numbers(free)

    def stored_labels(self) -> np.ndarray:
        """The labels of a table that may hold nothing else."""
        columns = self.stated_labels()
        if not columns and self.known.label_columns and self._holds_features():
            self._refuse_missing("labels", self.known.label_columns, _CHOOSE)
        columns = columns or self._guessed_labels(self._free(), self.known.regression or None)
        for column in self._free():
            first = column.cells()[0]
            if Path(first).suffix.lower() in images.SUFFIXES and not self._holds_features():
                raise VecQError(
                    f"{self.path} names files such as {first!r}, but labels are matched to inputs "
                    "by position. Sort the rows like the images and leave the column out with "
                    "--ignore-column, or use class folders."
                )
        if not columns:
            free = self._unknown() if self._holds_features() else self._free()
            free = [column for column in free if column.kind != "empty"]
            columns = [c for c in free if len(self.table.columns) == 1 or not self._names_rows(c)]
            if len(columns) > 1 and len(self.known.label_columns) > 1 and self.table.has_header:
                self._refuse_missing("labels", self.known.label_columns, _CHOOSE)
        if not columns:
            raise VecQError(f"{self.path} has no column that can be the labels. {_CHOOSE}.")
        return self.label_values(columns)

    def label_values(self, columns: Sequence[Column]) -> np.ndarray:
        """Numbers with one column for each, or class names."""
        if len(columns) == 1 and self._holds_names(columns[0]):
            cells = columns[0].cells()
            if "" in cells:
                self.table.refuse(columns[0], cells.index(""), "Add the label, or remove the line")
            return np.array(cells)
        values = self.table.numbers(columns)
        names = {column.name for column in columns}
        if len(columns) > 1 and names == set(self.known.classes) and is_one_hot(values):
            return np.array([column.name for column in columns])[values.argmax(1)]
        return values

    def left_out(self, used: Iterable[Column]) -> dict[str, str]:
        """The reason for each column that is neither a feature nor a label."""

        def reason(column: Column) -> str:
            if column in self.ignored:
                return "as asked"
            if column.kind != "numbers":
                return column.kind
            return "not in the model" if self.known.features else "row numbers"

        taken = set(used)
        return {c.name: reason(c) for c in self.table.columns if c not in taken}

    def warn_of_doubts(
        self,
        features: Sequence[Column],
        x: np.ndarray,
        labels: Sequence[Column],
        y: np.ndarray | None,
    ) -> None:
        """Name what a model should probably not learn from, or will miss."""
        codes = [] if y is None else [_codes(t) for t in y.reshape(len(y), -1).T]
        fix = "If it is no measurement, leave it out with --ignore-column."
        for column, values in () if self.known.features else zip(features, x.T, strict=True):
            named = _ROW_NAMES.fullmatch(column.key) or column.key in ("date", "timestamp")
            if named or (len(x) > _FEW_ROWS and _counts(values)):
                warn(f"{self.path}: the column {column.name!r} is read as a feature. {fix}")
            elif len(x) > _FEW_ROWS and any(_mirrors(values, target) for target in codes):
                warn(f"{self.path}: the feature {column.name!r} repeats the labels. {fix}")
        for column in self._free():
            if column in features or column in labels or self.known.features:
                continue
            if _holds_classes(column):
                warn(
                    f"{self.path}: the column {column.name!r} holds words, and is left out. To "
                    "learn from it, give each word a column of 0 and 1; else add --ignore-column."
                )
            elif column.kind == "numbers" and not _counts(self.table.numbers([column])[:, 0]):
                warn(
                    f"{self.path}: the column {column.name!r} is taken for row numbers, and is "
                    "left out. To learn from it, rename it; else add --ignore-column."
                )
        texts = [*(c.name for c in (*features, *labels)), *(c.joined for c in labels)]
        if self.table.code_page_line and not all(text.isascii() for text in texts):
            warn(
                f"{self.path}, line {self.table.code_page_line}: the text is not Unicode, and is "
                "read as Windows-1252. If a name comes out wrong, save the file as UTF-8."
            )

    def _find(self, name: str) -> Column | None:
        return self._by_name.get(name) or self._by_name.get(name_key(name))

    def _named(self, name: str, option: str) -> Column:
        columns = self.table.columns
        if column := self._find(name):
            return column
        if name.isdecimal() and 1 <= int(name) <= len(columns):
            return columns[int(name) - 1]
        raise VecQError(
            f"{self.path} has no column {name!r}. Give {option} one of "
            f"{listed([c.name for c in columns], 20)}, or a number from 1 to {len(columns)}."
        )

    def _free(self) -> list[Column]:
        return [column for column in self.table.columns if column not in self.ignored]

    def _holds_features(self) -> bool:
        return any(map(self._find, self.known.features)) and (
            self.table.has_header or len(self.table.columns) == len(self.known.columns)
        )

    def _has_features(self) -> bool:
        """Whether the model and the file both name their columns. Else they go by position."""
        features = self.known.features
        if not features or not self.table.has_header:
            return self._holds_features()
        model_has_names = not all(re.fullmatch(r"column \d+", name) for name in features)
        file_has_names = not all(c.name.isdecimal() for c in self.table.columns if c.named)
        return (model_has_names and file_has_names) or all(map(self._find, features))

    def _matched(self, labels: Sequence[Column]) -> list[Column]:
        found = [column for name in self.known.features if (column := self._find(name))]
        if len(set(found)) < len(self.known.features):
            self._refuse_missing("features", self.known.features, "Add or rename the columns")
        if clash := [c.name for c in found if c in labels or c in self.ignored]:
            raise VecQError(
                f"The column {clash[0]!r} is a feature of the model. "
                "Give it to neither --label-column nor --ignore-column."
            )
        unknown = [c for c in self._unknown() if c not in labels and c.key not in LABEL_NAMES]
        if unknown := [c for c in unknown if c.kind != "numbers" or not self._names_rows(c)]:
            names = listed([column.name for column in unknown])
            warn(f"{self.path}: the model does not know {names}, which it leaves out.")
        return found

    def _unknown(self) -> list[Column]:
        known = (*self.known.features, *self.known.label_columns, *self.known.columns)
        found = set(map(self._find, known))
        return [column for column in self._free() if column not in found]

    def _refuse_missing(self, role: str, wanted: Sequence[str], fix: str) -> None:
        missing = [name for name in wanted if not self._find(name)] or wanted
        unknown = [column.name for column in self._unknown()]
        raise VecQError(
            f"{self.path} has no column {listed(missing)} for the model's {role}"
            + (f", and the model does not know {listed(unknown)}" if unknown else "")
            + f". {fix}"
            + (", and save the file as UTF-8." if self.table.code_page_line else ".")
        )

    def stated_labels(self) -> list[Column]:
        found = [c for name in self.known.label_columns if (c := self._find(name))]
        complete = len(found) == len(self.known.label_columns)
        named = self.table.has_header or len(self.table.columns) == len(self.known.columns)
        return self._chosen or (found if complete and named else [])

    def _guessed_labels(self, free: list[Column], regression: bool | None) -> list[Column]:
        if self._holds_features():
            free = self._unknown()
        found = [column for column in free if column.key in LABEL_NAMES]
        words = [c for c in free if not regression and _holds_classes(c)]
        if not found and (y := next((c for c in free if c.key == "y"), None)):
            axis = len(free) > 2 and any(column.key in ("x", "z") for column in free)
            if y.kind == "text" or not axis:
                found = [y, *(c for c in words if c is free[-1] and y.kind != "text")]
            elif free[-1] not in words:
                raise VecQError(
                    f"In {self.path}, the column {y.name!r} may be a coordinate or the label. "
                    f"{_CHOOSE}."
                )
        if not found and words and not self._holds_features():
            found = self._words_as_labels(words, [c for c in free if c.kind == "numbers"])
        if len(found) > 1:
            names = listed([column.name for column in found])
            raise VecQError(f"In {self.path}, {names} could each be the label. {_CHOOSE}.")
        return found

    def _words_as_labels(self, words: list[Column], numeric: list[Column]) -> list[Column]:
        """Words can be no feature. But one in mid-table, or before a last column of few whole
        numbers, may as well describe the sample."""
        before = [c for c in numeric if c.position < words[0].position and not self._names_rows(c)]
        if len(words) > 1 or not numeric or numeric[-1].position < words[0].position:
            return words
        last = numeric[-1].cells()
        rival = before or (2 * len(set(last)) <= len(last) and all(map(str.isdecimal, last)))
        return [*words, numeric[-1]] if rival else words

    def _without_surplus(self, free: list[Column], size: int) -> list[Column]:
        """Labels go first, so that none takes the place of a feature."""
        free = [column for column in free if column.key not in LABEL_NAMES]
        spare = [column for column in free if self._names_rows(column)]
        if not any(column.key in ("x", "z") for column in free) or free[-1].key == "y":
            spare = [column for column in free if column.key == "y"] + spare
        dropped = spare[: max(0, len(free) - size)]
        return [column for column in free if column not in dropped]

    def _names_rows(self, column: Column) -> bool:
        """Whether `column` numbers the rows, by its name and its values."""
        unnamed = self.table.has_header and not column.named and column is self.table.columns[0]
        if not (unnamed or _ROW_NAMES.fullmatch(column.key)):
            return False
        cells = [re.sub(r"[.,]0+$", "", cell) for cell in column.cells()]
        if column.kind != "numbers":
            return True
        whole = all(re.fullmatch(r"\d+|\d{1,3}([., ]\d{3})+", cell) for cell in cells)
        return whole and (column.key != "id" or len(set(cells)) == len(cells))

    def _holds_names(self, column: Column) -> bool:
        """A word among numbers is a class if it comes again, and otherwise a damaged cell."""
        if column.kind != "numbers":
            return True
        cells = column.cells()
        words = [cell for cell in set(cells) if not numbers.is_number(cell)]
        known = set(map(name_key, self.known.classes))
        return bool(words) and all(
            name_key(word) in known or (not numbers.is_missing(word) and cells.count(word) > 1)
            for word in words
        )


def is_one_hot(rows: np.ndarray) -> bool:
    wide = rows.ndim == 2 and rows.shape[1] > 1 and rows.dtype.kind in "biuf"
    return bool(wide and np.isin(rows, (0, 1)).all() and (rows.sum(1) == 1).all())


def _holds_classes(column: Column) -> bool:
    """Whether it is a few words that come again, and no dates."""
    if column.kind != "text":
        return False
    cells = column.cells()
    words = set(map(tidy_name, cells)) - {""}
    dated = any(re.search(r"\d+[-/.:]\d+[-/.:]\d|\d:\d\d|\d \w+ \d{4}", word) for word in words)
    return 2 <= len(words) <= math.ceil(len(cells) / 2) and "" not in cells and not dated


def _counts(values: np.ndarray) -> bool:
    return bool((np.diff(values) == 1).all())


def _codes(labels: np.ndarray) -> np.ndarray:
    """A number for each class, if the labels come again; else the labels as floats."""
    values, inverse = np.unique(labels, return_inverse=True)
    return inverse if labels.dtype.kind == "U" or 2 * len(values) < len(labels) else labels / 1


def _mirrors(values: np.ndarray, labels: np.ndarray) -> bool:
    """Whether `values` are the labels, perhaps with other numbers for the classes."""
    if labels.dtype.kind == "f":
        return bool(np.allclose(values, labels))
    of_class = np.zeros(labels.max() + 1)
    of_class[labels] = values
    same = np.array_equal(of_class[labels], values)
    return same and len(np.unique(values)) == len(np.unique(labels))
