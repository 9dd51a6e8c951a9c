"""Compares the file with the torch model that it was exported from: weights, codes and outputs."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.source import Probe
from vecq_hw.reference import FLOAT32, Rounding
from vecq_hw.reference.interpreter import QuantizedWeights
from vecq_hw.reference.values import Real
from vecq_hw.verify.comparison import Batch, Pairing, as_indexed, names
from vecq_hw.verify.result import Difference

#: A weight's scale is a statistic, whose last bits depend on the order of its sum.
_SCALE_ERROR = 2.0**-18


class _Codes(NamedTuple):
    """The least and the greatest that float32 may give, and those to go on with."""

    least: Array
    most: Array
    given: Array


@dataclass
class TorchCheck:
    """One batch. The reference's run `note`s its quantizers, and then the model is compared.

    A QONNX file does not say which module wrote a node. So a call of a torch quantizer is paired
    with the one of its shape that it agrees with best, and among equals with the next in the file.
    """

    pairing: Pairing
    model: Any
    inputs: Mapping[str, Array]
    batch: Batch
    _codes: dict[Probe, list[_Codes]] = field(default_factory=lambda: defaultdict(list))
    _calls: Counter[Probe] = field(default_factory=Counter)
    _found: list[Difference] = field(default_factory=list)

    def note(self, probe: Probe, rounding: Rounding, given: Array) -> None:
        if probe.output in self.pairing.source.input_formats:
            return
        limits = (self.pairing.by_sample(probe, x, len(given)) for x in rounding.between(FLOAT32))
        arrays = (x.astype(np.result_type(given, np.int32)) for x in (*limits, given))
        self._codes[probe].append(_Codes(*arrays))

    @property
    def paired_all(self) -> bool:
        """Whether the model took given codes at every quantizer of the file."""
        return all(self._calls[probe] >= len(turns) for probe, turns in self._codes.items())

    def differences(self, ours: Sequence[Array], exact: Mapping[str, Real]) -> list[Difference]:
        """Those of the model, when it is fed the given codes at every quantizer."""
        theirs = self._replay(self._exchange)
        if [y.shape for y in theirs] != [y.shape for y in ours]:
            raise VecQError(
                f"The torch model gives outputs of shape {[y.shape for y in theirs]}, and the "
                f"graph {[y.shape for y in ours]}. Pass the model that was exported."
            )
        outputs = self.pairing.compare_outputs(ours, theirs, exact, FLOAT32, "torch", self.batch)
        return [*self._found, *outputs]

    def own_outputs(self) -> list[Array]:
        return self._replay(None)

    def weights(self) -> tuple[int, list[Difference]]:
        """How many of the file's weights were compared with the model's, and what differs."""
        theirs: list[Array] = []

        def keep(_: Any, __: Any, weights: Any) -> None:
            theirs.append(getattr(weights, "value", weights).detach().float().cpu().numpy())

        with contextlib.ExitStack() as stack:
            for proxy in {getattr(module, "weight_quant", None) for module in self.model.modules()}:
                if hasattr(proxy, "register_forward_hook"):
                    stack.callback(proxy.register_forward_hook(keep).remove)  # type: ignore[union-attr]
            self._replay(None, slice(self.pairing.reference.batch))
        count = 0
        found: list[Difference] = []
        for ours in self.pairing.reference.weights():
            if (closest := _closest(ours, theirs)) is not None:
                count += closest.size
                found += _weight_differences(ours, closest)
        return count, found

    def _replay(self, exchange: Any, samples: slice = slice(None)) -> list[Array]:
        from vecq_hw.export.replay import replay  # whoever holds a model has imported torch already

        ports = [port for port in self.pairing.reference.graph.inputs if port.name in self.inputs]
        arrays = [self.inputs[port.name][samples].astype(port.dtype) for port in ports]
        return replay(self.model, arrays, exchange)

    def _exchange(self, theirs: Array) -> Array:
        fitting = [(p, axis) for p in self._codes for axis in self._batch_axes(p, theirs)]
        if not fitting:
            return theirs

        def by_sample(probe: Probe, axis: int) -> Array:
            split = theirs.reshape(math.prod(theirs.shape[:axis]), self.batch.count, -1)
            return split.swapaxes(0, 1).reshape(-1, *probe.index.shape)

        def gap(choice: tuple[Probe, int]) -> tuple[float, bool]:
            (least, most, _), x = self._next(choice[0]), by_sample(*choice)
            used_up = self._calls[choice[0]] >= len(self._codes[choice[0]])
            return float(np.abs(x - x.clip(least, most)).sum()), used_up

        probe, axis = min(fitting, key=gap) if len(fitting) > 1 else fitting[0]
        (least, most, given), x = self._next(probe), by_sample(probe, axis)
        turn = min(self._calls[probe], len(self._codes[probe]) - 1) if probe.looped else None
        self._calls[probe] += 1
        if (wrong := (x < least) | (x > most)).any():
            ours = given if self.batch.start is not None else x.clip(least, most)
            arrays = (as_indexed(probe, a, turn) for a in (wrong, ours, x))
            self._found.append(self.batch.first_difference(names(probe), "torch", *arrays))
        split = given.reshape(len(given), math.prod(theirs.shape[:axis]), -1)
        return split.swapaxes(0, 1).reshape(theirs.shape)

    def _batch_axes(self, probe: Probe, theirs: Array) -> Iterator[int]:
        """Where the samples would lie in `theirs`, if it were this quantizer's."""
        shape = probe.index.shape
        for axis, size in enumerate(shape):
            if theirs.shape == (*shape[:axis], size * self.batch.count, *shape[axis + 1 :]):
                yield axis
                if self.batch.count == 1:
                    return

    def _next(self, probe: Probe) -> _Codes:
        turns = self._codes[probe]
        return turns[min(self._calls[probe], len(turns) - 1)]


def _closest(ours: QuantizedWeights, candidates: Sequence[Array]) -> Array | None:
    """The model's tensor that is most like `ours`. A tool may have changed the order of axes."""
    shape = ours.values.shape
    views = [
        x.transpose(order)
        for x in candidates
        if sorted(x.shape) == sorted(shape)
        for order in itertools.permutations(range(x.ndim))
        if x.transpose(order).shape == shape
    ]
    some = np.unravel_index(np.random.default_rng(0).integers(ours.values.size, size=4096), shape)
    views.sort(key=lambda x: float(np.abs(x[some] - ours.values[some]).sum()))
    return next((x for x in views if not _unequal(ours, x).any()), views[0]) if views else None


def _unequal(ours: QuantizedWeights, theirs: Array) -> Array:
    step = np.abs(ours.scale).astype(np.float32)
    return ~(np.abs(ours.values - theirs) <= np.minimum(step / 2, _SCALE_ERROR * np.abs(theirs)))


def _weight_differences(ours: QuantizedWeights, theirs: Array) -> Iterator[Difference]:
    for where in map(tuple, np.argwhere(_unequal(ours, theirs))[:1].tolist()):
        values = float(ours.values[where]), float(theirs[where])
        yield Difference(ours.layer, ours.node, None, where, "torch", *values, "weights")
