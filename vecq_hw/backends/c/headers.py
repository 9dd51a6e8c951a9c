"""Which kernels the C headers define, so that no list of includes or of kernels mirrors them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

_FOLDER = Path(__file__).parent
#: As in `VQ_KERNEL void vq_mul(const vq_mul_params *p, ...)` and `#define vq_fast_mul(...)`.
_DEFINITION = re.compile(r"^(?:VQ_KERNEL void|VQ_INLINE void|#define) (\w+)\(([^)]*)", re.MULTILINE)


@dataclass(frozen=True)
class CFunction:
    name: str
    #: The path of its header, from this folder.
    header: str
    parameters: tuple[str, ...]

    @property
    def is_plain_kernel(self) -> bool:
        """Whether it is a vq_NAME that takes a vq_NAME_params, its inputs and its output."""
        takes_params = self.parameters[0].startswith(f"const {self.name}_params *")
        return takes_params and self.parameters[-1] == "void *y"

    @property
    def is_host_kernel(self) -> bool:
        """Whether it does one thread's portion of a job of the host engine."""
        return self.parameters[-1].startswith("portion ")


@functools.cache
def functions() -> dict[str, CFunction]:
    """The void functions and the macros of the headers in kernels/ and host/, by name."""
    found = {}
    for path in [*sorted(_FOLDER.glob("kernels/*.h")), *sorted(_FOLDER.glob("host/*.h"))]:
        header = path.relative_to(_FOLDER).as_posix()
        for name, parameters in _DEFINITION.findall(path.read_text("utf-8")):
            found[name] = CFunction(name, header, tuple(p.strip() for p in parameters.split(",")))
    return found


def defining(names: Iterable[str]) -> list[str]:
    """The headers that a caller of these functions must include."""
    return sorted({functions()[name].header for name in names})
