"""Tables as people and spreadsheets save them. What is ambiguous is refused."""

from __future__ import annotations

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal, NoReturn

import numpy as np

from vecq_hw.data import numbers
from vecq_hw.data.header import filled_width, name_key, split_header, tidy_name
from vecq_hw.data.reuse import reusable
from vecq_hw.data.rows import CsvRows, Row, is_workbook, workbook_rows
from vecq_hw.data.source import warn
from vecq_hw.errors import VecQError

_HEAD_ROWS = 100
_BLOCK_CELLS = 1 << 18
_SAMPLE_CELLS = 40
_TOTALS = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|mean|average|合计", re.IGNORECASE)
_PLAIN = "Save the table with commas between values, decimal points and no thousands marks"


@dataclass(frozen=True, eq=False)
class Column:
    """One without a name is called "column 3". The cells are joined by NUL, to save memory."""

    name: str
    named: bool
    position: int
    joined: str

    def cells(self) -> list[str]:
        return self.joined.split("\0")

    @cached_property
    def key(self) -> str:
        return name_key(self.name)

    @cached_property
    def kind(self) -> Literal["numbers", "text", "empty"]:
        """By most of its cells, so that a damaged one is refused and does not hide the column."""
        cells = list(filter(None, self.cells()))
        if not cells:
            return "empty"
        some = [c for c in cells[:: 1 + len(cells) // _SAMPLE_CELLS] if not numbers.is_missing(c)]
        numeric = sum(
            numbers.is_number(c) or numbers.has_unit(c) or c.lower() in numbers.TRUTH for c in some
        )
        return "numbers" if 2 * numeric >= len(some) else "text"


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: Sequence[Column]
    #: The line of each row in the file.
    lines: Sequence[int]
    separator: str = ","
    code_page_line: int = 0

    @property
    def has_header(self) -> bool:
        return any(column.named for column in self.columns)

    def numbers(self, columns: Sequence[Column]) -> np.ndarray:
        """One row a line: int64 if all are whole, else float64."""
        mark = self._decimal_mark(columns)
        array = np.empty((len(self.lines), len(columns)))
        for i, column in enumerate(columns):
            array[:, i] = self._values(column, mark)
        whole = np.all(array == np.rint(array)) and np.abs(array).max(initial=0) < 2**53
        return array.astype(np.int64) if whole else array

    def refuse(self, column: Column, row: int, fix: str) -> NoReturn:
        cell = column.cells()[row]
        what = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        name = f" in the column {column.name!r}" if column.named else ""
        place = f"line {self.lines[row]}, value {column.position + 1}"
        raise VecQError(f"{self.path}, {place}: {what}{name}. {fix}.")

    def _values(self, column: Column, mark: str) -> np.ndarray:
        if not re.search(rf"[^0-9eE+\-\0{mark}]", column.joined):
            try:
                values = np.array(column.joined.replace(",", ".").split("\0"), np.float64)
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        cells = (numbers.TRUTH.get(c.lower()) or numbers.tidied(c) for c in column.cells())
        values = np.array([np.nan if c is None else numbers.value(c, mark) for c in cells])
        if not np.isfinite(values).all():
            self.refuse(
                column,
                int(np.argmin(np.isfinite(values))),
                "Write a plain number there, remove the line, or leave the column out with "
                "--ignore-column",
            )
        return values

    def _decimal_mark(self, columns: Sequence[Column]) -> str:
        """Shown by the cells of `columns`, or else by the other numbers of the table."""
        others = [c for c in self.columns if "," in c.joined or "." in c.joined]
        if self.separator != ";" and not any("," in c.joined and c.kind != "text" for c in others):
            return "."
        proofs = numbers.decimal_marks(self._marked(columns))
        if not proofs and next(self._marked(columns), None):
            proofs = numbers.decimal_marks(self._marked(c for c in others if c.kind == "numbers"))
        if len(proofs) == 2:
            (line, point), (other, comma) = proofs["."], proofs[","]
            raise VecQError(
                f"{self.path} has both {point!r} (line {line}) and {comma!r} (line {other}), "
                f"so its decimal mark is unclear. {_PLAIN}."
            )
        for line, cell in () if proofs else self._marked(columns):
            raise VecQError(
                f"{self.path}, line {line}: {cell[-4]!r} in {cell!r} may mark decimals or "
                f"thousands. {_PLAIN}."
            )
        return next(iter(proofs), ".")

    def _marked(self, columns: Iterable[Column]) -> Iterator[tuple[int, str]]:
        for column in columns:
            for line, cell in zip(self.lines, column.cells(), strict=True):
                if ("." in cell or "," in cell) and (tidy := numbers.tidied(cell)):
                    yield line, tidy


@reusable
def read_table(path: Path, classes: Collection[str] = ()) -> Table:
    """A CSV file or a workbook's sheet. `classes` are words that may stand in it as labels."""
    csv = None if is_workbook(path) else CsvRows(path)
    rows = iter(workbook_rows(path) if csv is None else csv)
    head = list(itertools.islice(rows, _HEAD_ROWS))
    names, width, start = split_header(path, head, csv.comment if csv else [], classes)
    samples = _samples(path, itertools.chain(head[start:], rows), names, width)
    lines: list[int] = []
    parts: list[list[str]] = [[] for _ in range(width)]
    while width and (block := list(itertools.islice(samples, 1 + _BLOCK_CELLS // width))):
        lines += [line for line, _ in block]
        for part, cells in zip(
            parts, zip(*(cells for _, cells in block), strict=True), strict=True
        ):
            part.append("\0".join(cells))
    columns = _columns(names or [""] * width, ["\0".join(part) for part in parts])
    if not lines or not columns:
        raise VecQError(f"{path} holds no rows of numbers. Give one sample a line.")
    if csv is None:
        return Table(path, columns, lines)
    return Table(path, columns, lines, csv.separator, csv.code_page_line)


def _samples(path: Path, rows: Iterator[Row], names: list[str], width: int) -> Iterator[Row]:
    """Rows of `width` cells, without repeats of the header and without a last row of totals."""
    captions = set()
    for (line, cells), following in itertools.pairwise(itertools.chain(rows, [(0, [])])):
        caption = next(filter(None, cells), "")
        if _TOTALS.fullmatch(caption):
            if not following[0] and caption not in captions and width > 1:
                if not names:
                    raise VecQError(
                        f"{path}, line {line}, value {cells.index(caption) + 1}: {caption!r} "
                        "starts a row that is no sample. Remove the line."
                    )
                warn(f"{path}, line {line}: the row {caption!r} is no sample, and is left out.")
                return
            captions.add(caption)
        if len(cells) < width or any(cells[width:]):
            raise VecQError(
                f"{path}, line {line}: {filled_width(cells)} values where the other rows have "
                f"{width}. Complete or remove the line."
            )
        # Files that were joined repeat their header, which may itself be numbers.
        if cells[:width] != names or all(numbers.is_number(name) for name in names if name):
            yield line, cells[:width]


def _columns(names: list[str], contents: list[str]) -> list[Column]:
    """Each with a name of its own. Those with neither a name nor cells are left out."""
    columns: list[Column] = []
    taken = set()
    for position, (given, joined) in enumerate(zip(names, contents, strict=True)):
        if given or joined.strip("\0"):
            name = stem = tidy_name(given) or f"column {len(columns) + 1}"
            repeats = itertools.count(2)
            while name in taken:
                name = f"{stem} ({next(repeats)})"
            taken.add(name)
            columns.append(Column(name, bool(given), position, joined))
    return columns
