"""The table of the kernels that a step of engine.c can run, made from the headers."""

from __future__ import annotations

import functools
from pathlib import Path

from vecq_hw.backends import common
from vecq_hw.backends.c import headers

#: engine.c includes the table under this name.
FILE = "kernel_table.h"


@functools.cache
def names() -> list[str]:
    """The C functions, in the order of the table."""
    return [f.name for f in headers.functions().values() if f.is_plain_kernel or f.is_host_kernel]


def source() -> str:
    template = common.templates(Path(__file__).parent).get_template(f"{FILE}.j2")
    kernels = [headers.functions()[name] for name in names()]
    return template.render(kernels=kernels, headers=headers.defining(names()))
