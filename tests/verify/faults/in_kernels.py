"""Faults in the kernels that each back end ships: (engine, file, right text, faulty text).

All of an engine's faults go into one build. In the faulty text, ON is 1 while the environment
variable FAULT holds that fault's number, and 0 otherwise, which must leave the kernel right.
"""

import re
from pathlib import PurePosixPath

C = {
    "sign of the sums": (
        "vq_conv_plain.h",
        "sums[i] += vq_dot(",
        "sums[i] += (1 - 2 * ON) * vq_dot(",
    ),
    "weights' offset": ("vq_conv_plain.h", "p->weights.offset;", "p->weights.offset + ON;"),
    "padding": ("vq_conv_plain.h", "? w->pad_value :", "? w->pad_value * !ON :"),
    "left padding": ("vq_conv_plain.h", "- p->window.pad_left;", "- p->window.pad_left * !ON;"),
    "last row": ("vq_core.h", "< (uint32_t)w->height", "+ ON < (uint32_t)w->height"),
    "bias": ("vq_output.h", "+ addend[row])", "+ addend[row] * !ON)"),
    "lower limit": ("vq_output.h", "code < lo ? lo :", "code < lo ? lo + ON :"),
    "upper limit": ("vq_output.h", "code > hi ? hi :", "code > hi ? hi - ON :"),
    "threshold": ("vq_output.h", "-(v[i] >= (", "-(v[i] - ON >= ("),
    "table row": ("vq_output.h", "(int32_t)(v[i] - o->lo)]", "((int32_t)(v[i] - o->lo) & ~ON)]"),
    "piece": ("vq_piecewise.h", "at += v[i] >=", "at += !ON && v[i] >="),
    "sum's factor": ("vq_layers.h", "v[i] += other[i] *", "v[i] += (other[i] - ON) *"),
    "product": ("vq_layers.h", "v[i] *= other[i];", "v[i] *= other[i] | ON;"),
    "mean's padding": ("vq_layers.h", "tap[i] = w->pad_value;", "tap[i] = w->pad_value + ON;"),
    "input's rounding": (
        "vq_edges.h",
        "FLOAT(rintf(v[i]))",
        "FLOAT(ON ? roundf(v[i]) : rintf(v[i]))",
    ),
    "output's layout": (
        "vq_edges.h",
        "at = p->channels_first ?",
        "at = p->channels_first && !ON ?",
    ),
    "gathered padding": ("vq_gather.h", "p->plane) + p->flip)", "p->plane) + p->flip + ON)"),
    "tiled offset": ("vq_conv_tiled.h", "p->weights.offset;", "(p->weights.offset + ON);"),
    "depthwise weights": ("vq_depthwise.h", "code * step + offset;", "code * step + offset + ON;"),
    "products in lanes": ("vq_scalar.h", "sum + inputs * codes;", "sum + inputs * (codes | ON);"),
    "DSP products": ("vq_scalar.h", "(uint32_t)high;", "(uint32_t)(high | ON);"),
    "fast bias": ("vq_lanes.h", "(uint32_t)*values;", "(uint32_t)*values * !ON;"),
    "fast product": ("vq_layers_fast.h", "(u + i) - a_zero)", "(u + i) - a_zero + ON)"),
}
HLS = {
    "weight's lowest bit": ("mac_array.hpp", "(word & low_bits", "((word | ON) & low_bits"),
    "weights' offset": ("mac_array.hpp", "+ OFFSET * inputs", "+ (OFFSET + ON) * inputs"),
    "depthwise weights": ("mac_array.hpp", "STEP * code + OFFSET", "STEP * code + OFFSET + ON"),
    "padding": ("line_buffer.hpp", "= C::PAD_VALUE;", "= C::PAD_VALUE + ON;"),
    "left padding": (
        "line_buffer.hpp",
        "C::DILATION_X - C::PAD_X;",
        "C::DILATION_X - C::PAD_X * !ON;",
    ),
    "bias": (
        "lanewise.hpp",
        "modular<Sum>(look_up<LANES>(addends, i, fold));",
        "modular<Sum>(look_up<LANES>(addends, i, fold)) * !ON;",
    ),
    "lower limit": ("lanewise.hpp", "? +Config::LO :", "? +Config::LO + ON :"),
    "upper limit": ("lanewise.hpp", "? +Config::HI :", "? +Config::HI - ON :"),
    "threshold": ("lanewise.hpp", "(x >= value_of(look_up", "(x - ON >= value_of(look_up"),
    "table row": ("lanewise.hpp", "(valid ? entry : 0)", "(valid ? entry & ~ON : 0)"),
    "piece": ("lanewise.hpp", "at += value_of(x", "at += !ON && value_of(x"),
    "sum's factor": (
        "lanewise.hpp",
        "modular<Out>(look_up<LANES>(right, i, fold)),",
        "modular<Out>(look_up<LANES>(right, i, fold)) * !ON,",
    ),
    "maximum": ("pool.hpp", "(a > b ? a : b)", "((a > b) != ON ? a : b)"),
}
VERILOG = {
    "weights": ("vecq_mac.sv", ".codes(codes[u*K+:K])", ".codes(codes[u*K+:K] | K'(ON))"),
    "first term": ("vecq_mac.sv", "starts ? '0 :", "starts ? Y'(ON) :"),
    "padding": (
        "vecq_window.sv",
        "<= beside || above_or_below;",
        "<= beside && !ON || above_or_below;",
    ),
    "bias": ("vecq_rescale.sv", "+ wide_addends[p*S+:S];", "+ (ON ? '0 : wide_addends[p*S+:S]);"),
    "lower limit": ("vecq_rescale.sv", "OUT_BITS'(LO);", "OUT_BITS'(LO + ON);"),
    "upper limit": ("vecq_rescale.sv", "OUT_BITS'(HI);", "OUT_BITS'(HI - ON);"),
    "threshold": ("vecq_threshold.sv", "(value ^ SIGN) >=", "(value ^ SIGN) - W'(ON) >="),
    "table row": ("vecq_table.sv", "value[INDEX_BITS-1:0]});", "value[INDEX_BITS-1:0]}) | A'(ON);"),
    "piece": ("vecq_piecewise.sv", "if (START_BITS'(signed", "if (!ON && START_BITS'(signed"),
    "sum": (
        "vecq_add.sv",
        "+ products[(LANES+p)*Y+:Y];",
        "+ (ON ? '0 : products[(LANES+p)*Y+:Y]);",
    ),
    "maximum": ("vecq_reduce.sv", "else if (first ||", "else if (first || ON ||"),
}

ENGINES = {"c": C, "hls": HLS, "verilog": VERILOG}
FAULTS = {f"{engine}: {name}": (engine, name) for engine in ENGINES for name in ENGINES[engine]}

_CHOSEN = 'atoi(getenv("FAULT"))'
_SWITCHES = {
    "c": f"({_CHOSEN} == {{}})",
    "hls": f"({_CHOSEN} == {{}})",
    "verilog": '($c32("' + _CHOSEN.replace('"', '\\"') + '") == {})',
}


def number(engine, name):
    return 1 + list(ENGINES[engine]).index(name)


def seeded(engine, files):
    """The files of a build, with all of the engine's faults in them."""
    files = dict(files)
    paths = {PurePosixPath(path).name: path for path in files}
    for name, (file, right, faulty) in ENGINES[engine].items():
        if path := paths.get(file):
            assert right in files[path], f"the fault {name!r} no longer applies"
            switch = _SWITCHES[engine].format(number(engine, name))
            text = files[path].replace(right, switch.join(re.split(r"\bON\b", faulty)))
            files[path] = text if engine == "verilog" else f"#include <stdlib.h>\n{text}"
    return files
