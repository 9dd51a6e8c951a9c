"""What the back ends share: safe text, templates, test vectors, and tools."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path

import jinja2
import numpy as np

from vecq_hw import ir
from vecq_hw.errors import MissingToolError, VecQError
from vecq_hw.ir import Array
from vecq_hw.sim import fast

Files = dict[str, str | bytes]


def comment(text: str) -> str:
    """Users' text reduced to characters that mean nothing in a comment of any target."""
    return re.sub(r"[^A-Za-z0-9_./:+ -]", "_", text)[:80]


def check_name(name: str) -> str:
    """A project's name becomes part of identifiers and file names."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", name) or len(name) > 40:
        raise VecQError(
            f"{name!r} cannot name a project. Use up to 40 letters, digits and single "
            "underscores, starting with a letter."
        )
    return name


def templates(folder: Path) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(folder),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["comment"] = comment
    return environment


def bench_vectors(graph: ir.Graph, count: int = 3) -> list[Array]:
    """Seeded input codes for a bench, where the user gives none."""
    random = np.random.default_rng(0)
    return [random.integers(x.lo, x.hi, (count, *x.shape), endpoint=True) for x in graph.inputs]


def bench_codes(
    graph: ir.Graph, vectors: Sequence[Array] | None
) -> tuple[Sequence[Array], list[Array]]:
    """A bench's input codes, and the output codes that the simulator gives for them."""
    vectors = bench_vectors(graph) if vectors is None else vectors
    if len(vectors) != len(graph.inputs) or not len(vectors[0]):
        raise VecQError("The bench needs at least one sample of each input.")
    for x, codes in zip(graph.inputs, vectors, strict=True):
        if codes.shape != (len(vectors[0]), *x.shape) or codes.min() < x.lo or codes.max() > x.hi:
            raise VecQError(
                f"The bench takes codes from {x.lo} to {x.hi}, of shape (samples, *{x.shape})."
            )
    return vectors, fast.FastSimulator(graph)(vectors)


def find_tool(variable: str, names: Sequence[str], fix: str) -> list[str]:
    """The command in the environment variable, else the first of `names` on the PATH."""
    chosen = shlex.split(os.environ.get(variable, ""))
    for command in [chosen] if chosen else [[name] for name in names]:
        if path := shutil.which(command[0]):
            return [path, *command[1:]]
    sought = f"{chosen[0]} (from {variable})" if chosen else " or ".join(names)
    raise MissingToolError(f"Cannot find {sought}. {fix}, or set {variable} to its path.")


def run_tool(command: Sequence[str | Path], folder: Path, purpose: str) -> str:
    """Run a program without a shell, and return what it printed."""
    try:
        done = subprocess.run(
            command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, check=False
        )
    except OSError as error:
        raise MissingToolError(
            f"Cannot run {command[0]} for {purpose}: {error.strerror}."
        ) from None
    text = done.stdout.decode(errors="replace")
    if done.returncode:
        tail = "\n".join(text.splitlines()[-30:])
        raise VecQError(f"{purpose} failed with status {done.returncode}:\n{tail}")
    return text
