"""Builds the host engine for the kernels that this processor has, once for each user."""

from __future__ import annotations

import ctypes
import functools
import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from vecq_hw.backends import builds, common
from vecq_hw.backends.c.host import kernel_table
from vecq_hw.errors import VecQError

FOLDER = Path(__file__).parent

_FLAGS = (
    "-std=c99 -O2 -ftree-vectorize -fPIC -shared -pthread -D_GNU_SOURCE "
    "-ffp-contract=off -fno-math-errno -fno-trapping-math"
)
_AVX512 = "-mavx512vnni -mavx512bw -mavx512dq -mavx512vl -mprefer-vector-width=512"


@dataclass(frozen=True)
class Kernels:
    """One build of the engine."""

    flags: str
    #: Whether it multiplies on AMX's tiles, which want their windows gathered.
    tiles: bool = False
    #: Whether the processor adds vectors on other units than it multiplies them on.
    spare_adders: bool = False

    @property
    def avx512(self) -> bool:
        return _AVX512 in self.flags


#: In the order of host/probe.c. A processor that runs one also runs those before it.
KERNELS = {
    "plain": Kernels(""),
    "avx2": Kernels("-mavx2"),
    "vnni": Kernels(_AVX512),
    "amx": Kernels(f"{_AVX512} -mamx-tile -mamx-int8", tiles=True),
}


def sources(*folders: str) -> dict[str, str]:
    paths = (path for folder in folders for path in sorted((FOLDER / folder).glob("*.[ch]")))
    return {path.relative_to(FOLDER).as_posix(): path.read_text("utf-8") for path in paths}


def available() -> list[str]:
    """The names of the kernels that run here, the fastest last."""
    return list(KERNELS)[: _build(compiler(), "probe.c", "").vq_best_kernels() + 1]


def tuning(kernels: str) -> Kernels:
    """The kernels of this name, with what this processor is good at."""
    spare_adders = _build(compiler(), "probe.c", "").vq_has_spare_adders()
    return replace(KERNELS[kernels], spare_adders=bool(spare_adders))


def engine(kernels: str) -> ctypes.CDLL:
    if kernels not in (names := available()):
        raise VecQError(f"Kernels {kernels!r} do not run here. Choose from {', '.join(names)}.")
    return _build(compiler(), "engine.c", KERNELS[kernels].flags)


def compiler() -> tuple[str, ...]:
    fix = "The C engine needs a C compiler: install gcc or clang"
    return tuple(common.find_tool("CC", ("cc", "gcc", "clang"), fix))


def _with_headers(path: str) -> dict[str, str]:
    """A source file and ours that it includes, so that a change to another needs no new build."""
    files, waiting = {}, [path]
    while waiting:
        if (path := waiting.pop()) not in files:
            generated = path == f"host/{kernel_table.FILE}"
            files[path] = kernel_table.source() if generated else (FOLDER / path).read_text("utf-8")
            names = re.findall(r'^# *include "(.+?)"', files[path], re.MULTILINE)
            waiting += [posixpath.normpath(f"{path}/../{name}") for name in names]
    return files


@functools.cache
def _build(command: Sequence[str], source: str, flags: str) -> ctypes.CDLL:
    options = f"{_FLAGS} {flags} -MD -MF library.d host/{source} -o library.so -lm".split()
    folder = builds.cached(
        "c",
        _with_headers(f"host/{source}"),
        builds.tool_key([*command, *options]),
        lambda staged: common.run_tool([*command, *options], staged, "Building the C engine"),
    )
    try:
        return ctypes.CDLL(str(folder / "library.so"))
    except OSError as error:
        raise VecQError(
            f"Cannot load the C engine: {error}. Remove {folder}, and check that CC builds for "
            "this machine and that programs may run from there (VECQ_HW_CACHE moves the cache)."
        ) from None
