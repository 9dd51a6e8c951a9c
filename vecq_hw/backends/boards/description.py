"""A board, as its small TOML file describes it."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vecq_hw._files import StrPath
from vecq_hw.backends.boards.flows import FLOWS, Flow
from vecq_hw.device.protocol import DEFAULT_BAUD
from vecq_hw.errors import VecQError
from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.planner import check_rate

VERSION = 1
_LISTED = Path(__file__).parent / "listed"
_PART_KEYS = ("device", "luts", "dsps", "brams", "family")
_OPTIONAL = ("like", "package", "die", "speed", "io_standard", "baud", "loader")
_PULLS = ("up", "down", "none")
#: The receiver samples within one cycle of the middle of a bit, and the rates may differ a little.
_LEAST_BIT_CYCLES, _RATE_ERROR = 8, 0.02


@dataclass(frozen=True)
class Board:
    """`pins` maps the ports clk, rx, tx and perhaps reset to the package's pins."""

    part: Part
    flow: Flow
    clock_mhz: float
    baud: int
    pins: Mapping[str, str]
    reset_pull: str | None
    io_standard: str
    #: The board's name in openFPGALoader.
    loader: str | None

    @property
    def name(self) -> str:
        return self.part.board

    @property
    def bit_cycles(self) -> int:
        return round(self.clock_mhz * 1e6 / self.baud)


def listed_boards() -> list[str]:
    return sorted(path.stem for path in _LISTED.glob("*.toml"))


def read_board(board: StrPath, baud: int | None = None) -> Board:
    """A listed board by its name, or the one in a file. `baud` overrides the file's rate."""
    if not isinstance(board, str | os.PathLike):
        raise VecQError(f"A board is a name or the path of a .toml file, not {board!r}.")
    path = _listed(board) or Path(board)
    if not os.path.exists(path) and path.suffix.lower() != ".toml":
        raise VecQError(
            f"Unknown board {os.fspath(board)!r}. Choose one of {', '.join(listed_boards())}, or "
            "describe yours in a .toml file. For an AMD board, use --part."
        )
    try:
        return _parse(_settings(path), baud)
    except OSError as error:
        raise VecQError(f"Cannot read the board {path}: {error.strerror}.") from None
    except VecQError as error:
        cause = str(error).replace("A part's board", "name").replace("A part's ", "")
        raise VecQError(f"Board {os.fspath(board)}: {cause}") from None
    except (ValueError, RecursionError) as error:
        raise VecQError(f"The board {path} is not valid TOML: {error}.") from None


def _listed(name: object) -> Path | None:
    def plain(text: str) -> str:
        return re.sub("[ _-]", "", text.lower())

    stems = [
        stem for stem in listed_boards() if isinstance(name, str) and plain(stem) == plain(name)
    ]
    return _LISTED / f"{stems[0]}.toml" if stems else None


def _settings(path: Path) -> dict[str, Any]:
    """The file's settings, on top of those of the listed board that it is `like`."""
    given = tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    if type(given.get("version")) is not int or given["version"] != VERSION:
        has = f"has the version {given['version']!r}" if "version" in given else "has no version"
        raise VecQError(f"It {has}, and this vecq-hw reads `version = {VERSION}`.")
    if not isinstance(given.get("pins", {}), dict):
        raise VecQError("pins must be a table, under a line `[pins]`.")
    if "like" not in given:
        return given
    if (parent := _listed(given["like"])) is None:
        raise VecQError(f"like must be one of {', '.join(listed_boards())}.")
    base = _settings(parent)
    return base | given | {"pins": base["pins"] | given.get("pins", {})}


def _parse(given: dict[str, Any], baud: int | None) -> Board:
    _check_keys("It", given, ("version", "name", *_PART_KEYS, "clock_mhz", "pins"), _OPTIONAL)
    _check_keys("[pins]", given["pins"], ("clock", "rx", "tx"), ("reset", "reset_pull"))
    if not isinstance(given["family"], str) or given["family"] not in FLOWS:
        raise VecQError(f"family must be one of {', '.join(FLOWS)}.")
    part = Part(given["name"], **{key: given[key] for key in _PART_KEYS})
    words = {key: _word(key, given[key]) for key in _OPTIONAL[1:] if key in given and key != "baud"}
    pull = given["pins"].get("reset_pull")
    if pull is not None and pull not in _PULLS:
        raise VecQError(f"reset_pull must be one of {', '.join(_PULLS)}.")
    if pull == "down" and part.family == "ice40":
        raise VecQError("An iCE40 has no pull-down resistors. Leave out reset_pull.")
    pins = {
        "clk" if key == "clock" else key: _word(f"The pin {key}", pin)
        for key, pin in given["pins"].items()
        if key != "reset_pull"
    }
    if len({pin.upper() for pin in pins.values()}) < len(pins):
        raise VecQError("Two signals have the same pin.")
    clock = check_rate("clock_mhz", given["clock_mhz"])
    rate = _checked_baud(given.get("baud", DEFAULT_BAUD) if baud is None else baud, clock)
    flow = FLOWS[part.family](part, words)
    standard = words.get("io_standard", "LVCMOS33")
    return Board(part, flow, clock, rate, pins, pull, standard, words.get("loader"))


def _check_keys(
    what: str, table: dict[str, Any], needed: tuple[str, ...], optional: tuple[str, ...]
) -> None:
    if unknown := [key for key in table if key not in needed + optional]:
        raise VecQError(
            f"{what} has no setting {unknown[0]!r}. It takes {', '.join(needed + optional)}."
        )
    if missing := [key for key in needed if key not in table]:
        raise VecQError(f"{what} lacks {', '.join(missing)}.")


def _word(what: str, value: object) -> str:
    """Such settings go into commands and constraints."""
    if type(value) not in (str, int) or not re.fullmatch(r"\w[\w.:-]{0,39}", str(value), re.A):
        raise VecQError(f"{what} must be one word of letters and digits, and is {value!r}.")
    return str(value)


def _checked_baud(baud: object, clock_mhz: float) -> int:
    if type(baud) is not int or not 50 <= baud < 2**31:
        raise VecQError(f"The baud rate must be a whole number from 50 up, and is {baud!r}.")
    cycles = clock_mhz * 1e6 / baud
    if round(cycles) < _LEAST_BIT_CYCLES or abs(round(cycles) / cycles - 1) > _RATE_ERROR:
        near = round(clock_mhz * 1e6 / max(round(cycles), _LEAST_BIT_CYCLES))
        raise VecQError(
            f"A clock of {clock_mhz:g} MHz cannot make {baud:,} baud. A bit needs a whole number "
            f"of cycles, within {_RATE_ERROR:.0%}, and at least {_LEAST_BIT_CYCLES}. Try {near}."
        )
    return baud
