"""Finds a table's header among its titles and unit rows, and never skips a damaged sample."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from pathlib import Path

from vecq_hw.data import numbers
from vecq_hw.data.rows import Row
from vecq_hw.errors import VecQError

LABEL_NAMES = ("label", "labels", "class", "target")
_MOST_HEADER_ROWS = 3


def tidy_name(name: str) -> str:
    """With one spelling for accents and for blanks."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def name_key(name: str) -> str:
    return unicodedata.normalize("NFKC", tidy_name(name)).casefold()


def filled_width(cells: Sequence[str]) -> int:
    """The length of a row without the empty cells at its end."""
    width = len(cells)
    while width and not cells[width - 1]:
        width -= 1
    return width


def split_header(
    path: Path, head: Sequence[Row], comment: list[str], classes: Collection[str]
) -> tuple[list[str], int, int]:
    """The names (or none), the width, and how many rows of `head` stand above the first sample.

    `classes` are words that are known to be labels, and so are no header.
    """
    rows = [cells[: filled_width(cells)] for _, cells in head]
    counts = [sum(map(numbers.is_number, row)) for row in rows]
    if not any(counts):
        return _above_words(rows, classes)
    by_width: Counter[int] = Counter()
    for row, count in zip(rows, counts, strict=True):
        by_width[len(row)] += count
    width = max(by_width, key=lambda n: (by_width[n], n))
    headers: list[list[str]] = []
    start = 0
    for start, row in enumerate(rows):
        below = rows[start + 1 :]
        if counts[start] and not headers and _has_numbers_as_names(path, head[start], below, width):
            return row, len(row), start + 1
        if not counts[start] and _is_remark(row):
            continue
        if _is_words(row, counts[start]) and len(headers) < _MOST_HEADER_ROWS:
            if len(row) >= width - 1 and sum(map(bool, row)) > min(1, width - 1):
                headers.append(row)
        elif _best(headers, width) or not _is_metadata(head, start, width):
            break
    if not headers and comment and _is_words(comment, sum(map(numbers.is_number, comment))):
        headers = [comment] if len(comment) == width > 1 else []
    names = _best(headers, width)
    if not names and headers and len(head[start][1]) == width and rows[start][:1] == ["1"]:
        names = ["", *headers[-1]]  # R leaves its row numbers without a name
    elif not names and headers and len(head[start - 1][1]) >= width:
        names = [*headers[-1], ""]
    # Columns at the end may be mostly empty.
    names = names[: max(width, max(len(cells) for _, cells in head[start:]))]
    return names, max(width, len(names)), start


def _best(headers: list[list[str]], width: int) -> list[str]:
    """A row of groups above the names, or of units below them, has fewer different words."""

    def merit(row: list[str]) -> tuple[bool, int]:
        return any(name_key(cell) in LABEL_NAMES for cell in row), len(set(row) - {""})

    return max((row for row in headers if len(row) >= width), key=merit, default=[])


def _is_words(row: list[str], number_count: int) -> bool:
    given = [cell for cell in row if cell]
    damaged = all(numbers.is_missing(c) or re.match(r"[\W_]*\d", c) for c in given)
    return bool(given) and not number_count and not damaged


def _is_remark(row: list[str]) -> bool:
    """A lone comment, or a row of dashes where units would stand."""
    return {*row} - {""} == {"-"} or (len(row) == 1 and row[0].startswith("# "))


def _is_metadata(head: Sequence[Row], index: int, width: int) -> bool:
    """Whether a row such as "Exported,2024" is too short for a sample, or set off above words."""
    cells = head[index][1]
    if not any(cells) or numbers.is_number(cells[0]) or numbers.is_missing(cells[0]):
        return False
    gaps = (b[1] for a, b in pairwise(head[index : index + 20]) if b[0] > a[0] + 1)
    after_gap = next(gaps, [])
    set_off = _is_words(after_gap, sum(map(numbers.is_number, after_gap)))
    return filled_width(cells) < width or (width <= 2 and set_off)


def _has_numbers_as_names(path: Path, first: Row, below: list[list[str]], width: int) -> bool:
    """pandas numbers its columns, and a spectrum's are wavelengths with a word for the class."""
    line, row = first[0], first[1][: filled_width(first[1])]
    if len(row) != width or width < 2:
        return False
    figures = [cell for cell in row if numbers.is_number(cell)]
    counting = figures == [str(i) for i in range(len(figures))]
    rising = all(c.isdecimal() for c in figures) and all(
        int(a) < int(b) for a, b in pairwise(figures)
    )
    for i, cell in enumerate(row):
        if cell and cell not in figures:
            column = [other[i] for other in below if len(other) > i]
            classes = not any(map(numbers.is_number, column)) and 2 * len(set(column)) < len(column)
            named = name_key(cell) in LABEL_NAMES or (classes and rising and len(figures) > 2)
            if named and cell not in column:
                return True
    if not counting or row[row[0] == "" :] != figures:
        return False
    whole = any(cell.lstrip("+-").isdigit() for other in below[:20] for cell in other)
    if row[0] == "" or (below and not whole):
        return True
    if width > 2:
        raise VecQError(
            f"{path}, line {line}: 0, 1, 2, ... may be column numbers or a sample. "
            "Remove the line, or put a header of names above it."
        )
    return False


def _above_words(rows: list[list[str]], classes: Collection[str]) -> tuple[list[str], int, int]:
    """In a table without numbers, a header's words do not come again as class names do."""
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda n: (widths[n], n), default=0)
    start = next((i for i, row in enumerate(rows) if len(row) >= width), 0)
    if not rows:
        return [], 0, 0
    seen = {name_key(c) for row in rows[start + 1 :] for c in row} | set(map(name_key, classes))
    if seen.isdisjoint(map(name_key, rows[start])) and _is_words(rows[start], 0):
        return rows[start], len(rows[start]), start + 1
    return [], width, start
