"""Runs a QONNX file in step with a torch model, a few nodes at a time.

After each comparison the file goes on from the model's tensor. So float32 rounding errors never
add up over layers, and a tensor is dropped as soon as its last reader has run.
"""

from __future__ import annotations

import collections
import contextlib
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import numpy_helper

from vecq_hw.errors import UnsupportedError
from vecq_hw.export.execution import NodeRunner, Values

#: What two float32 runs may disagree by: on any value, as a share of that value;
_VALUE_ERROR = 2.0**-20
#: and on a node's result, as a share of its largest value.
_NODE_ERROR = 2.0**-16
_ROUNDING = 2.0**-24
_TRIALS = 24

#: These pass on the error of their input, and add none.
_SELECTING = frozenset(("Relu", "Clip", "MaxPool", "Reshape", "Flatten", "Transpose"))
#: These are approximated to an absolute error, however small their results are.
_APPROXIMATED = frozenset(
    (
        *("Sigmoid", "HardSigmoid", "Tanh", "Erf", "Softplus", "Mish", "Elu", "Selu", "Celu"),
        *("Log", "LogSoftmax", "Sin", "Cos", "Scan", "LSTM", "GRU", "RNN"),
    )
)
#: These sum over many values, and still give as many as they take.
_SUMMING = frozenset(("InstanceNormalization", "LayerNormalization", "Softmax", "LogSoftmax"))


class Mismatch(NamedTuple):
    """Where and how the file differs, and the operators that it ran since it last agreed."""

    tensor: str
    text: str
    operators: list[str]


class Follower:
    """Computes tensors of the file on demand, and compares them with the model's."""

    def __init__(self, model: onnx.ModelProto, nodes: Iterable[onnx.NodeProto]) -> None:
        self._runners = [NodeRunner(node, model) for node in nodes]
        self._producers = {x: i for i, runner in enumerate(self._runners) for x in runner.writes}
        self._constants = {tensor.name: tensor for tensor in model.graph.initializer}
        self._outputs = [x.name for x in model.graph.output]
        self.start({})

    def start(self, inputs: Values) -> None:
        """Begin a run."""
        self.values: dict[str, Any] = dict(inputs)
        self._errors: dict[str, float] = {}
        self._done: set[int] = set()
        self._readers = collections.Counter(x for runner in self._runners for x in runner.reads)
        self._readers.update(self._outputs)

    def compare(self, wanted: Sequence[tuple[str, np.ndarray]]) -> Mismatch | None:
        """Compute the named tensors. If they are as wanted, go on from the wanted values."""
        wanted = [(name, y) for name, y in wanted if self._is_at_hand(name)]
        runners = self._pending([name for name, _ in wanted])
        for runner in runners:
            self._advance(runner)
        for name, theirs in wanted:
            if text := self._difference(runners, name, theirs):
                return Mismatch(name, text, list(dict.fromkeys(r.node.op_type for r in runners)))
        for name, theirs in wanted:
            self.values[name] = theirs.astype(self._value(name).dtype)  # a copy: torch may reuse it
            self._errors.pop(name, None)
        self._release(runners)
        return None

    def _is_at_hand(self, name: str) -> bool:
        """False for a tensor that the file is done with, such as one that two layers share."""
        return name in self.values or self._producers.get(name) not in self._done

    def _pending(self, names: list[str]) -> list[NodeRunner]:
        """The nodes that must still run to give `names`, in the file's order."""
        found = []
        while names:
            index = self._producers.get(names.pop())
            if index is not None and index not in self._done:
                self._done.add(index)
                found.append(index)
                names += self._runners[index].reads
        return [self._runners[index] for index in sorted(found)]

    def _value(self, name: str) -> Any:
        if name in self.values:
            return self.values[name]
        return numpy_helper.to_array(self._constants[name])

    def _advance(self, runner: NodeRunner) -> None:
        node = runner.node
        try:
            feed = {name: self._value(name) for name in runner.reads}
            results = runner(feed)
        except Exception as error:  # neither ONNX Runtime nor qonnx raises anything narrower
            reason = textwrap.shorten(str(error).rpartition("Message: ")[2], 200).rstrip(".")
            raise UnsupportedError(
                node.name,
                f"its {node.op_type} cannot be run, so the file is not written ({reason})",
                "use operators and rounding modes that QONNX has, and VecQLSTM for an LSTM",
            ) from None
        self.values.update(results)
        for name, y in results.items():
            if node.op_type in _SELECTING:
                self._errors[name] = self._errors.get(node.input[0], 0)
            elif _is_float(y) and not runner.is_quantizer:
                self._errors[name] = _rounding_error(node.op_type, next(iter(feed.values()), y), y)

    def _release(self, runners: list[NodeRunner]) -> None:
        for name in (name for runner in runners for name in runner.reads):
            self._readers[name] -= 1
            if not self._readers[name]:
                self.values.pop(name, None)

    def _margin(self, name: str, x: np.ndarray) -> np.ndarray:
        return np.nan_to_num(_VALUE_ERROR * np.abs(x), posinf=0) + self._errors.get(name, 0)

    def _difference(self, runners: list[NodeRunner], name: str, theirs: np.ndarray) -> str | None:
        ours = self._value(name)
        if ours.shape != theirs.shape:
            return f"the file gives the shape {ours.shape} and the model {theirs.shape}"
        if not _is_float(ours) and any(runner.node.op_type == "TopK" for runner in runners):
            return None  # torch gives equal values in no set order
        places = np.flatnonzero(ours != theirs)
        low = high = ours.reshape(-1)[places].astype(np.float64)
        wanted = theirs.reshape(-1)[places]
        margin = self._margin(name, low) if _is_float(ours) else 0
        # Nearly always the margin settles it. Ties and cancellation need more, and are told from
        # faults by the spread of runs whose values are disturbed as rounding might disturb them.
        for trial in range(_TRIALS + 1):
            wrong = ~((low - margin <= wanted) & (wanted <= high + margin))
            if not wrong.any():
                return None
            if trial < _TRIALS:
                with contextlib.suppress(Exception):  # a disturbed value may become a bad index
                    other = self._disturbed(runners, trial)[name].reshape(-1)[places]
                    low, high = np.fmin(low, other), np.fmax(high, other)
        gaps = np.nan_to_num(np.abs(ours.reshape(-1)[places].astype(np.float64) - wanted))
        worst = np.unravel_index(places[np.where(wrong, gaps, -1).argmax()], ours.shape)
        return (
            f"{wrong.sum()} of {ours.size} values differ, and at {tuple(map(int, worst))} "
            f"the file gives {float(ours[worst]):.7g} and the model {float(theirs[worst]):.7g}"
        )

    def _disturbed(self, runners: list[NodeRunner], trial: int) -> Mapping[str, Any]:
        """Run the nodes again. Each odd trial pushes every value the other way than the last."""
        random, sign = np.random.default_rng(trial // 2), (-1) ** trial
        results: dict[str, Any] = {}
        for runner in runners:
            feed = {}
            for name in runner.reads:
                x = results[name] if name in results else self._value(name)
                # Later constants are scales, widths and limits, which both runs share.
                if _is_float(x) and (name == runner.reads[0] or name not in self._constants):
                    signs = random.integers(0, 2, x.shape, np.int8) * 2 - 1
                    x = np.asarray(x + sign * signs * self._margin(name, x), x.dtype)
                feed[name] = x
            results |= runner(feed)
        return results


def _is_float(x: Any) -> bool:
    return isinstance(x, np.ndarray) and x.dtype.kind == "f"


def _rounding_error(operator: str, x: Any, y: np.ndarray) -> float:
    """How far two float32 runs of a node from `x` to `y` may be apart, short of cancellation."""
    if not y.size:
        return 0
    peak = float(max(y.max(), -y.min()))
    if not math.isfinite(peak):
        peak = float(np.abs(y[np.isfinite(y)]).max(initial=0))
    if operator in _APPROXIMATED:
        peak = max(peak, 1)
    # A long sum of like terms rounds the same way each time, and a resize rounds its positions.
    roundings = x.size / y.size if isinstance(x, np.ndarray) else 0
    if operator in _SUMMING or operator == "CumSum":
        roundings = max(math.prod(y.shape[2:]), *y.shape)
    elif operator in ("Resize", "GridSample"):
        roundings = 4 * sum(x.shape[2:])
    return peak * max(_NODE_ERROR, _ROUNDING * roundings)
