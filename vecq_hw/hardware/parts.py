"""The FPGAs that a plan can be held to."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping
from dataclasses import MISSING, asdict, dataclass, fields
from pathlib import Path
from typing import Any

from vecq_hw._files import StrPath
from vecq_hw.errors import VecQError
from vecq_hw.hardware.families import FAMILIES

_MOST = 10**9


@dataclass(frozen=True)
class Part:
    """An FPGA, by what it has.

    Args:
        board: Its name in messages and reports.
        device: Its name in the vendor's tools.
        luts: Look-up tables, as the family's data sheet counts them.
        dsps: DSP slices, or hard multipliers.
        brams: Block RAMs of the family's size: 36 kbit for AMD, 18 for ECP5 and Gowin, 4 for iCE40.
        urams: UltraRAMs.
        family: "xc7", "xcup" (UltraScale and UltraScale+), "ecp5", "gowin" or "ice40".

    Raises:
        VecQError: A field has the wrong type or range.

    Example:
        >>> arty = Part("Arty A7", "xc7a35ticsg324-1L", luts=20_800, dsps=90, brams=50)
        >>> arty.family
        'xc7'
    """

    board: str
    device: str
    luts: int
    dsps: int
    brams: int
    urams: int = 0
    family: str = "xc7"

    def __post_init__(self) -> None:
        # Both names go into generated scripts and comments.
        for key, marks in (("board", "._+/ -"), ("device", "._+/-")):
            name = getattr(self, key)
            if not isinstance(name, str) or not re.fullmatch(rf"\w[\w{marks}]{{0,63}}", name, re.A):
                raise VecQError(
                    f"A part's {key} must be up to 64 letters, digits and {marks!r}, "
                    f"and is {name!r}."
                )
        for key, least in (("luts", 1), ("dsps", 0), ("brams", 0), ("urams", 0)):
            if type(count := getattr(self, key)) is not int or not least <= count <= _MOST:
                raise VecQError(
                    f"A part's {key} must be a whole number from {least} to {_MOST:,}, "
                    f"and is {count!r}."
                )
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise VecQError(
                f"Unknown FPGA family {self.family!r}. Choose one of {', '.join(FAMILIES)}."
            )
        if self.urams and self.family != "xcup":
            raise VecQError(
                f"Only the family xcup has UltraRAM, and {self.board} is {self.family}."
            )


PARTS = (
    Part("PYNQ-Z2", "xc7z020clg400-1", 53_200, 220, 140),
    Part("Ultra96-V2", "xczu3eg-sbva484-1-i", 70_560, 360, 216, 0, "xcup"),
    Part("KV260", "xck26-sfvc784-2LV-c", 117_120, 1_248, 144, 64, "xcup"),
    Part("ZCU104", "xczu7ev-ffvc1156-2-e", 230_400, 1_728, 312, 96, "xcup"),
)

PartLike = Part | Mapping[str, Any] | StrPath


def find_part(part: PartLike) -> Part:
    """A part by its board's or device's name in any case, by its fields, or from a JSON file."""
    if isinstance(part, Part):
        return part
    if isinstance(part, Mapping):
        return _of_fields(part)
    if isinstance(part, os.PathLike) or (isinstance(part, str) and part.lower().endswith(".json")):
        return _read(Path(part))
    return listed_part(str(part))


def listed_part(name: str) -> Part:
    for part in PARTS:
        if _plain(name) in (_plain(part.board), _plain(part.device)):
            return part
    raise VecQError(
        f"Unknown part {name!r}. Choose one of {', '.join(part.board for part in PARTS)}, or "
        "describe yours in a .json file with its board, device, luts, dsps, brams and family."
    )


def as_stored(part: Part) -> str | dict[str, Any]:
    """The part as a plan's file holds it."""
    return part.board if part in PARTS else asdict(part)


def _of_fields(given: Mapping[str, Any]) -> Part:
    names = [field.name for field in fields(Part)]
    if unknown := [key for key in given if key not in names]:
        raise VecQError(f"A part has no setting {unknown[0]!r}. It takes {', '.join(names)}.")
    if missing := [f.name for f in fields(Part) if f.default is MISSING and f.name not in given]:
        raise VecQError(f"The part lacks {', '.join(missing)}.")
    return Part(**given)


def _read(path: Path) -> Part:
    try:
        given = json.loads(path.read_bytes())
        if not isinstance(given, dict):
            raise VecQError("A part must be a JSON object.")
        return _of_fields(given)
    except OSError as error:
        raise VecQError(f"Cannot read the part {path}: {error.strerror}.") from None
    except VecQError as error:
        raise VecQError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        raise VecQError(f"The part {path} is not valid JSON: {error}.") from None


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
