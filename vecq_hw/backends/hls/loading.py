"""The function around the kernel of a stage that loads its constants. It holds their memories."""

from __future__ import annotations

from vecq_hw.backends.hls.cpp import ap_type, binding, stream_type
from vecq_hw.hardware.families import ULTRA_BITS
from vecq_hw.hardware.stages import Stage
from vecq_hw.hardware.stages.mac import Mac
from vecq_hw.hardware.stages.requantizers import Threshold
from vecq_hw.hardware.storage import Place
from vecq_hw.hardware.streams import folds


def loading_function(stage: Stage) -> tuple[str, list[str]]:
    """Its call, and the lines of its definition."""
    (x,), (y,), name = stage.inputs, stage.outputs, stage.name
    arrays, is_array = _arrays(stage), isinstance(stage, Mac)
    lines = [
        f"static void {name}_loaded(vecq::Packets& packets, {stream_type(x)}& in,",
        f"    {stream_type(y)}& out) {{",
        "#pragma HLS INLINE off",
    ]
    for array, (element, rows, words, place) in arrays.items():
        lines.append(f"  static {element} {array}[{rows}][{words}];")
        lines += [f"#pragma HLS AGGREGATE variable={array} compact=bit"] * is_array
        lines.append(f"#pragma HLS ARRAY_PARTITION variable={array} type=complete dim=1")
        lines += [binding(array, "ram_s2p", place)] if place else []
    load, kernel = ("load_weights", "mac_array") if is_array else ("load_thresholds", "threshold")
    lines.append(f"  vecq::{load}<{name}_config>(packets, {', '.join(arrays)});")
    lines.append(f"  vecq::{kernel}<{name}_config>(in, out, {', '.join(arrays)});")
    return f"{name}_loaded({name}_packets, {x.name}, {y.name})", [*lines, "}"]


def _arrays(stage: Stage) -> dict[str, tuple[str, int, int, Place | None]]:
    if isinstance(stage, Mac):
        place, pairs = stage.places["weights"], folds(stage.weight_bits // stage.depth, ULTRA_BITS)
        starts = range(0, stage.depth, place.piece_words)
        depths = (min(place.piece_words, stage.depth - start) for start in starts)
        return {f"weights{i}": ("vecq::BankPair", pairs, n, place) for i, n in enumerate(depths)}
    assert isinstance(stage, Threshold)
    x, lanes, words = stage.inputs[0].tensor, stage.lanes, stage.table_folds
    arrays: dict[str, tuple[str, int, int, Place | None]] = {"falls": ("bool", lanes, words, None)}
    for i in range(stage.levels):
        place = stage.places[f"level{i}"]
        count, depth = place.equal_pieces(words << i)
        arrays[f"level{i}"] = ap_type(x.lo, x.hi + 1), lanes * count, depth, place
    return arrays
