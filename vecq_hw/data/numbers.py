"""Numbers as people and spreadsheets write them: 1,234.5 or 1.234,5, (3), $3 and TRUE."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

MAY_BE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
TRUTH = {"true": "1", "false": "0"}

_PLAIN = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)  # noqa: RUF001
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0]+[!?]?|[?-]|", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[^\w\s]{0,2}\s*\d+([.,]\d+)*\s*[^\d.\s][^\d.]{0,5}\d?|[<>~]\s*[\d.,]+")
_CURRENCY = re.compile(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$")


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell)) or tidied(cell) is not None


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or one of the ways to write that a number is lacking."""
    return bool(_MISSING.fullmatch(cell))


def has_unit(cell: str) -> bool:
    return bool(_WITH_UNIT.fullmatch(cell))


def tidied(cell: str) -> str | None:
    """A number with only a sign, digits, its marks and an exponent; None if `cell` is none."""
    if not cell.isascii():
        # Decomposition would turn a power such as 10² into digits.
        cell = "".join(c if c in "²³¹" else unicodedata.normalize("NFKC", c) for c in cell)
        cell = cell.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-")
    if cell[:1] + cell[-1:] == "()":
        cell = "-" + cell[1:-1]
    elif cell.endswith("-"):
        cell = "-" + cell[:-1]
    cell = _CURRENCY.sub(r"\1", cell)
    return cell if _PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell) else None


def decimal_marks(cells: Iterable[tuple[int, str]]) -> dict[str, tuple[int, str]]:
    """Each mark that some tidied cell proves to be the decimal one, with that line and cell."""
    proofs: dict[str, tuple[int, str]] = {}
    for line, cell in cells:
        if MAY_BE_THOUSANDS.fullmatch(cell):
            continue
        if grouped := _GROUPED.fullmatch(cell):
            mark = grouped[2] or {".": ",", ",": "."}.get(grouped[1])
        else:
            mark = "." if "." in cell else "," if "," in cell else None
        if mark:
            proofs.setdefault(mark, (line, cell))
    return proofs


def value(cell: str, decimal_mark: str) -> float:
    """Of a tidied cell. All its other marks stand between thousands."""
    return float(re.sub(rf"[^\deE+\-{decimal_mark}]", "", cell).replace(",", "."))
