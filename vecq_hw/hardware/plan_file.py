"""Reading a plan that a user may have edited."""

from __future__ import annotations

import json
import re
from collections.abc import Container
from pathlib import Path
from typing import Any

from vecq_hw import ir
from vecq_hw._files import StrPath
from vecq_hw.errors import VecQError
from vecq_hw.hardware.lowering import FORMS, MAX_LANES, WINDOWS, Folding
from vecq_hw.hardware.parts import Part, find_part, listed_part
from vecq_hw.hardware.plan import FORMAT, VERSION, Plan, choices
from vecq_hw.hardware.planner import check_rate

_KEYS = (
    "format",
    "version",
    "part",
    "clock_mhz",
    "load_weights",
    "own_thresholds",
    "folding",
    "fifo_depths",
    "figures",
)
_MAX_DEPTH, _MOST_ADDERS = 1 << 26, 64


def read_plan(path: StrPath, graph: ir.Graph) -> Plan:
    """The plan in the file, with its FIFO depths and figures worked out afresh.

    Args:
        path: A `plan.json`, as a project has it or edited.
        graph: The compiled model that the plan was made for.

    Returns:
        The plan.

    Raises:
        VecQError: The file cannot be read, has a bad setting, or is for another model.

    Example:
        >>> from pathlib import Path
        >>> from vecq_hw.hardware import make_plan
        >>> _ = Path("plan.json").write_text(make_plan(graph).to_json())
        >>> read_plan("plan.json", graph).cycles == make_plan(graph).cycles
        True
    """
    try:
        plan = _parse(json.loads(Path(path).read_bytes()), graph)
        plan.check_graph(graph).design  # noqa: B018 - building the design checks the foldings
    except OSError as error:
        raise VecQError(f"Cannot read the plan {path}: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise VecQError(f"The plan {path} is not valid JSON: {error}.") from None
    except VecQError as error:
        raise VecQError(f"{path}: {error}") from None
    return plan


def _parse(data: Any, graph: ir.Graph) -> Plan:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise VecQError("This is not a hardware plan. Start from a generated plan.json.")
    if type(data.get("version")) is not int or not 1 <= data["version"] <= VERSION:
        raise VecQError(
            f"The plan has version {data.get('version')!r}, and this vecq-hw reads versions "
            f"1 to {VERSION}. Upgrade vecq-hw or generate the plan again."
        )
    _known("The plan", data, _KEYS)
    entries = _table("folding", data.get("folding"))
    load_weights = _flag(data, "load_weights", False)
    own_thresholds = _flag(data, "own_thresholds", data["version"] == 1)  # its graphs shared none
    built = Plan(graph, {}, load_weights=load_weights, own_thresholds=own_thresholds).built_graph
    wanted = {name: keys for name, _, keys in choices(built)}
    depths = _table("fifo_depths", data.get("fifo_depths", {}))
    if wanted.keys() != entries.keys() and _names_are_as_written(entries, data.get("figures")):
        entries, depths = _renamed(entries, depths, built)
    if odd := sorted(wanted.keys() ^ entries.keys()):
        fault = "lacks" if odd[0] in wanted else "has an unknown"
        raise VecQError(
            f"The plan {fault} folding {odd[0]!r}, so it is not for this model. "
            "Generate a plan from the model and edit that."
        )
    return Plan(
        graph,
        {name: _folding(name, entries[name], keys) for name, keys in wanted.items()},
        check_rate("clock_mhz", data.get("clock_mhz")),
        _part(data.get("part")),
        {name: _count(f"The depth of {name!r}", d, _MAX_DEPTH) for name, d in depths.items()},
        load_weights,
        own_thresholds,
    )


def _flag(data: dict[str, Any], key: str, default: bool) -> bool:
    if not isinstance(value := data.get(key, default), bool):
        raise VecQError(f"{key} must be true or false.")
    return value


def _part(stored: Any) -> Part | None:
    if stored is None:
        return None
    return find_part(stored) if isinstance(stored, dict) else listed_part(str(stored))


def _names_are_as_written(entries: dict[str, Any], figures: Any) -> bool:
    """Whether no folding was added or removed, going by the plan's own list of stages."""
    try:
        stages = {row["stage"] for row in figures["stages"]}
        nodes = {name for name in stages if re.fullmatch(r"(in|out)\d+|([ts]\d+_?)+", name)}
        labelled = all(isinstance(entry["node"], str) for entry in entries.values())
    except (KeyError, TypeError):
        return False
    return labelled and nodes == entries.keys()


def _renamed(
    entries: dict[str, Any], depths: dict[str, Any], graph: ir.Graph
) -> tuple[dict[str, Any], dict[str, Any]]:
    """An earlier release may have compiled a node to more ops or fewer, and so numbered them apart.

    Foldings are then matched by the model's node names. Every port and weight layer must match.
    """
    unused, names, found, lanes = dict(entries), {}, {}, 1

    def is_fixed(name: str, keys: Container[str]) -> bool:
        return "pe" in keys or name.startswith(("in", "out"))

    for name, label, keys in choices(graph):
        wanted = label, is_fixed(name, keys)
        old = next((n for n, e in unused.items() if (e["node"], is_fixed(n, e)) == wanted), None)
        if old is not None:
            names[old], found[name] = name, unused.pop(old)
            lanes = found[name].get("pe", found[name].get("lanes"))
        elif is_fixed(name, keys):
            return entries, depths
        else:
            found[name] = {"lanes": lanes}
    if any(is_fixed(name, entry) for name, entry in unused.items()):
        return entries, depths
    moved = {}
    for fifo, depth in depths.items():
        owner = max((n for n in entries if fifo.startswith(f"{n}_")), key=len, default="")
        if owner not in unused:
            moved[names.get(owner, "") + fifo.removeprefix(owner)] = depth
    return found, moved


def _folding(name: str, entry: Any, keys: tuple[str, ...]) -> Folding:
    """`form` is optional, as a release may turn thresholds into a multiplier or the reverse."""
    forms = ("form", "unrolled") if "lanes" in keys else ()
    _known(
        f"Folding {name}",
        _table(f"Folding {name}", entry),
        (*dict.fromkeys(("node", *keys, *forms)),),
    )
    sizes = (key for key in keys if key in ("lanes", "pe", "simd"))
    pe, simd, *_ = *(_count(f"{key} of {name}", entry.get(key), MAX_LANES) for key in sizes), 1
    for key, words in (("form", FORMS), ("window", WINDOWS)):
        if entry.get(key, words[0]) not in words:
            raise VecQError(f"{key} of {name} must be {' or '.join(map(repr, words))}.")
    if (per_dsp := entry.get("per_dsp")) is not None:
        _count(f"per_dsp of {name}", per_dsp, MAX_LANES, least=0)
    unrolled = _count(f"unrolled of {name}", entry.get("unrolled", 0), _MOST_ADDERS, least=0)
    whole_window = entry.get("window") == WINDOWS[1]
    return Folding(pe, simd, entry.get("form") == FORMS[1], whole_window, per_dsp, unrolled)


def _table(what: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise VecQError(f"{what} must be a JSON object.")
    return value


def _known(what: str, table: dict[str, Any], keys: tuple[str, ...]) -> None:
    if unknown := [key for key in table if key not in keys]:
        raise VecQError(f"{what} has no setting {unknown[0]!r}. It takes {', '.join(keys)}.")


def _count(what: str, value: Any, most: int, least: int = 1) -> int:
    if type(value) is not int or not least <= value <= most:
        raise VecQError(
            f"{what} must be a whole number from {least} to {most:,}, and is {value!r}."
        )
    return value
