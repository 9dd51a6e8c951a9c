"""Rows of text cells from a CSV file or a workbook. The csv module and calamine split them."""

from __future__ import annotations

import codecs
import csv
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from vecq_hw.data import numbers
from vecq_hw.data.source import check_size, read_bytes, reading
from vecq_hw.errors import VecQError

TEXT_LIMIT = 512 << 20
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")

#: The number of the line on which a row starts, and its cells without surrounding blanks.
Row = tuple[int, list[str]]

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|//|```)")
_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)}


class DecodedText:
    """A file in UTF-8, -16 or -32. Other bytes are read as Windows-1252, the Western code page."""

    def __init__(self, path: Path) -> None:
        data = read_bytes(path, TEXT_LIMIT)
        encoding = next((name for bom, name in _BOMS if data.startswith(bom)), "utf-8")
        head = data[:2000]
        if encoding == "utf-8" and head.count(0) > len(head) // 4:
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        text = data.decode(encoding, "surrogateescape" if "8" in encoding else "replace")
        if re.search(r"[\x01-\x08\x0e-\x19]|\A\0", text[:2000]):
            raise VecQError(
                f"{path} is in no format that vecq-hw reads. Give .npy, .npz, IDX, CSV, .xlsx, "
                "a CIFAR-10 binary batch, an image or a folder of images."
            )
        stray = None if text.isascii() else _STRAY_BYTE.search(text)
        #: The first line that is not Unicode, or 0.
        self.code_page_line = text.count("\n", 0, stray.start()) + 1 if stray else 0
        #: Whether such bytes form whole words, as Western accents do not.
        self.other_script = bool(stray and re.search(f"{_STRAY_BYTE.pattern}{{4}}", text))
        text = text.translate(_WESTERN) if stray else text
        self.text = _COLOUR.sub("", text).replace("\0", "").rstrip("\x1a")


class CsvRows:
    """The rows of a CSV of numbers, without comments, blank lines and rules."""

    def __init__(self, path: Path) -> None:
        self.path, decoded = path, DecodedText(path)
        self.code_page_line = decoded.code_page_line
        text = decoded.text.replace("\r\n", "\n").replace("\r", "\n")
        self._lines: list[tuple[int, str]] = []
        comment = ""
        for number, line in enumerate(text.split("\n"), 1):
            if _COMMENT.match(line):
                comment = comment if self._lines else line
            elif not _is_rule(line):
                self._lines.append((number, line))
        self.separator = _separator([line for _, line in self._lines[:1] + self._lines[1:][-20:]])
        #: The comment above the first row, which is where numpy.savetxt puts a header.
        self.comment = _cells(comment.lstrip().removeprefix("#"), self.separator)

    def __iter__(self) -> Iterator[Row]:
        lines = (line.strip(" ") + "\n" for _, line in self._lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        start = 0
        try:
            for cells in reader:
                if reader.line_num > start + 1 and self._swallows_a_row(cells):
                    raise csv.Error("a quote is not closed")
                yield self._lines[start][0], list(map(str.strip, cells))
                start = reader.line_num
        except (csv.Error, ValueError) as error:
            raise VecQError(
                f"{self.path}, line {self._lines[start][0]}: {error}. Save the table again as CSV."
            ) from None

    def _swallows_a_row(self, cells: list[str]) -> bool:
        lines = (line for cell in cells for line in cell.split("\n")[1:])
        return any(numbers.is_number(c) for line in lines for c in _cells(line, self.separator))


def is_workbook(path: Path) -> bool:
    """Whether `path` names a workbook, or one of its sheets as in book.xlsx/Sheet2."""
    return any(p.suffix.lower() in WORKBOOK_SUFFIXES and p.is_file() for p in (path, path.parent))


def sheet_names(path: Path) -> list[str]:
    return list(_sheets(path))


def workbook_rows(path: Path) -> list[Row]:
    """The rows that are not blank, of the named sheet or else of the only one with a table."""
    book = path if path.is_file() else path.parent
    sheets = _sheets(book)
    if book != path:
        found = [name for name in sheets if name.casefold() == path.name.casefold()]
    else:
        found = [name for name, rows in sheets.items() if _holds_table(rows)]
        found = found or list(sheets)
    if not sheets:
        raise VecQError(f"{path} is empty. Give a file with at least one sample.")
    if len(found) != 1:
        raise VecQError(
            f"{book} has the sheets {', '.join(map(repr, sheets))}. "
            f"Name one, as in {book / next(iter(sheets))}."
        )
    rows = ((line, list(map(_cell_text, row))) for line, row in enumerate(sheets[found[0]], 1))
    return [(line, cells) for line, cells in rows if any(cells)]


def _sheets(path: Path) -> dict[str, list[list[Any]]]:
    """The visible sheets that hold anything. A formula gives the value that was saved with it."""
    import python_calamine as calamine

    with reading(path), path.open("rb") as file:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(path, sum(entry.file_size for entry in archive.infolist()), TEXT_LIMIT)
        try:
            book = calamine.load_workbook(file)
            sheets = {
                entry.name: book.get_sheet_by_name(entry.name)
                for entry in book.sheets_metadata
                if entry.visible == calamine.SheetVisibleEnum.Visible
                and entry.typ == calamine.SheetTypeEnum.WorkSheet
            }
            return {n: s.to_python(skip_empty_area=False) for n, s in sheets.items() if s.height}
        except calamine.CalamineError as error:
            raise VecQError(
                f"{path} is damaged, has a password or is no workbook ({error}). "
                "Save it again as .xlsx or CSV."
            ) from None


def _holds_table(rows: list[list[Any]]) -> bool:
    """Whether two rows have two cells each, as a title or a few notes do not."""
    return sum(len(row) - row.count("") > 1 for row in rows[:100]) > 1


def _cell_text(value: object) -> str:
    if not isinstance(value, float):
        return str(value).replace("\0", "").strip()
    text = repr(value).removesuffix(".0")
    # The point of a stored number is never a thousands mark.
    return f"{text}0" if numbers.MAY_BE_THOUSANDS.fullmatch(text) else text


def _is_rule(line: str) -> bool:
    # A lone pair of quotes is how a table of one column writes an empty cell.
    if re.search(r"[^\W_]", line) or line == '""':
        return False
    bare = re.sub(r'[\s,;|"]', "", line)
    return not bare or (len(bare) >= 3 and not bare.strip("-=_"))


def _cells(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except (csv.Error, ValueError):
        return []
    return [cell.strip() for cell in cells]


def _separator(lines: Sequence[str]) -> str:
    """The mark that cuts `lines` into the most numbers. A space means any run of spaces."""
    if lines and (stated := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)):
        return stated[1]
    counts = {}
    for mark in ";\t| ,":
        rows = [_cells(line[:10_000], mark) for line in lines[1:] or lines]
        found = sum(numbers.is_number(cell) for row in rows for cell in row)
        cuts = 2 * sum(len(row) > 1 for row in rows) >= len(rows)
        # Texts and times hold spaces too.
        if cuts and (mark != " " or 2 * found > sum(map(len, rows))):
            counts[mark] = found
    return max(counts, key=counts.__getitem__, default=",")
