"""Labelled samples, kept as stored and converted one batch at a time."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vecq_hw.data.images import ImageFiles
from vecq_hw.errors import VecQError


@dataclass(frozen=True, eq=False)
class Samples:
    """Inputs and their targets, one row each.

    Args:
        inputs: Those of type uint8 are pixels, and a batch holds them as float32 in [0, 1]. Other
            integers are token numbers and come as int64; floats come as float32.
        labels: Class numbers, or the targets of a regression.

    Raises:
        VecQError: If there are no inputs, or not one label for each.

    Example:
        >>> train, held_out = Samples(np.zeros((10, 4)), np.arange(10) % 2).split(3)
        >>> len(train), len(held_out), train.shape
        (7, 3, (4,))
    """

    inputs: np.ndarray | ImageFiles
    labels: np.ndarray

    def __post_init__(self) -> None:
        if len(self.inputs) != len(self.labels) or not len(self.labels):
            raise VecQError(
                f"There are {len(self.inputs)} inputs and {len(self.labels)} labels. "
                "Give at least one input, and one label for each."
            )

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one input."""
        return tuple(self.inputs.shape[1:])

    def batch(self, rows: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The inputs and labels of some samples, as a model and a loss take them.

        Args:
            rows: The samples' numbers, or a slice. By default all.

        Returns:
            The inputs and the labels, each as float32 or int64.

        Example:
            >>> x, y = Samples(np.zeros((10, 4)), np.arange(10)).batch(slice(3))
            >>> x.shape, y.tolist()
            ((3, 4), [0, 1, 2])
        """
        x = np.asarray(self.inputs[rows])
        return scale_pixels(x) if x.dtype == np.uint8 else _widen(x), _widen(self.labels[rows])

    def batches(self, size: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All samples in order, `size` at a time, each as `batch` gives them."""
        return (self.batch(slice(start, start + size)) for start in range(0, len(self), size))

    def split(self, count: int, seed: int = 0) -> tuple[Samples, Samples]:
        """Hold out samples that are drawn at random.

        Args:
            count: How many to hold out.
            seed: The same seed draws the same samples.

        Returns:
            The rest, and those held out. Both keep their order.

        Raises:
            VecQError: If either part would be empty.

        Example:
            >>> [len(part) for part in Samples(np.zeros((10, 4)), np.arange(10)).split(2, seed=1)]
            [8, 2]
        """
        if not 0 < count < len(self):
            raise VecQError(f"Cannot hold out {count} of {len(self)} samples. Give more samples.")
        order = np.random.default_rng(seed).permutation(len(self))
        return self.take(np.sort(order[count:])), self.take(np.sort(order[:count]))

    def take(self, rows: np.ndarray | slice) -> Samples:
        """The samples at these numbers or in this slice, still as they are stored."""
        inputs = (
            self.inputs.take(rows) if isinstance(self.inputs, ImageFiles) else self.inputs[rows]
        )
        return Samples(inputs, self.labels[rows])


def scale_pixels(pixels: np.ndarray) -> np.ndarray:
    return np.divide(pixels, 255, dtype=np.float32)


def _widen(values: np.ndarray) -> np.ndarray:
    return np.array(values, np.float32 if values.dtype.kind == "f" else np.int64)
