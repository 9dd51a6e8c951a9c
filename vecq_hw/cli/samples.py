"""Reads the samples and labels that a command is given, through the model's description."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vecq_hw.cli.console import warn
from vecq_hw.data import DataDescription, images, read_inputs, read_labels, readers
from vecq_hw.data.columns import ColumnChoice
from vecq_hw.data.reuse import reusing_tables
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array, Graph, Tensor
from vecq_hw.ir.edges import EXACT


@dataclass(frozen=True)
class SampleFiles:
    """`given` holds the values of --input. The description applies to the model's first input."""

    graph: Graph
    given: list[str]
    raw: bool
    limit: int | None
    label_columns: list[str] | None
    ignore_columns: list[str] | None
    image_size: int | None
    regression: bool | None = None

    @property
    def description(self) -> DataDescription:
        known = DataDescription.of(self.graph)
        if self.regression is not None:
            classes = () if self.regression else known.classes
            known = replace(known, regression=self.regression, classes=classes)
        return replace(known, image_size=self.image_size or known.image_size)

    def inputs(self, labels: Path | None = None) -> dict[str, Array]:
        """If `labels` is another file, a named column may be in either of the two."""
        edges = {edge.name: edge for edge in self.graph.input_edges}
        tensors = dict(
            zip((e.name for e in self.graph.input_edges), self.graph.inputs, strict=True)
        )
        found: dict[str, Array] = {}
        for name, path in self._paths().items():
            edge, first = edges[name], not found
            if first and len(edge.shape) > 1 and self.image_size not in (None, *edge.shape):
                raise VecQError(
                    f"The model takes samples of shape {edge.shape}. Give --image-size its side."
                )
            choice = ColumnChoice(self.label_columns or (), self.ignore_columns or ())
            if not first or (labels is not None and labels.resolve() != path.resolve()):
                numbered = [column for column in choice.ignored if first and column.isdecimal()]
                named = readers.columns_present(path, choice)
                choice = replace(named, ignored=[*named.ignored, *numbered])
            found[name] = read_inputs(
                path,
                edge.shape,
                name,
                raw=self.raw or edge.rounding == EXACT,
                description=self.description if first else None,
                label_columns=choice.labels,
                ignore_columns=choice.ignored,
                limit=self.limit,
            )
            if edge.rounding == EXACT and not self.raw:
                found[name] = _centred(found[name], tensors[name], name)
        return found

    def labelled_inputs(self, labels: Path | None) -> tuple[dict[str, Array], Array | None]:
        with reusing_tables():
            return self.inputs(labels), self._labels(labels)

    def _labels(self, path: Path | None) -> Array | None:
        """Without a `path`, the labels that lie with the inputs, if there are any."""
        choice = ColumnChoice(self.label_columns or (), self.ignore_columns or ())
        if path is not None:
            return self._read_labels(path, choice)
        path = next(iter(self._paths().values()))
        try:
            if readers.holds_labels(path, self.description, choice):
                return self._read_labels(path, choice)
        except VecQError as error:
            if choice.labels:
                raise
            warn(f"The labels are not used. {error}")
        return None

    def file_names(self) -> list[str]:
        """The file that each sample came from, if they are images."""
        path = readers.tested_part(next(iter(self._paths().values())), self.description).path
        if not path.is_dir():
            return []
        return [file.relative_to(path).as_posix() for file in images.find_images(path)][
            : self.limit
        ]

    def require_apart(self, *outputs: Path) -> None:
        inputs = {path.resolve() for path in self._paths().values()}
        for path in outputs:
            if path.resolve() in inputs:
                raise VecQError(f"{path} is an input of this command. Choose another output path.")

    def _read_labels(self, path: Path, choice: ColumnChoice) -> Array:
        ignored = choice.ignored
        if path.resolve() != next(iter(self._paths().values())).resolve():
            ignored = readers.columns_present(path, choice).ignored
        labels = read_labels(
            path, description=self.description, label_columns=choice.labels, ignore_columns=ignored
        )
        return labels[: self.limit]

    def _paths(self) -> dict[str, Path]:
        names, given = list(dict.fromkeys(e.name for e in self.graph.input_edges)), self.given
        paths = {n: g[len(n) + 1 :] for n in names for g in given if g.startswith(f"{n}=")}
        if not paths and len(given) == 1 and (len(names) == 1 or given[0].endswith(".npz")):
            paths = dict.fromkeys(names, given[0])
        elif not len(paths) == len(given) == len(names):
            raise VecQError(f"Give --input NAME=PATH once for each input of the model: {names}.")
        return {name: Path(path) for name, path in paths.items()}


def _centred(x: Array, tensor: Tensor, name: str) -> Array:
    """Pixels for an int8 input, as TFLite's image models take them."""
    if x.dtype != np.uint8 or (tensor.lo, tensor.hi) != (-128, 127):
        return x
    warn(f"The input {name!r} is int8, so it is given each pixel minus 128.")
    return (x ^ 128).view(np.int8)
