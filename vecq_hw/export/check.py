"""Proves an export: the file must give what the model gives, at every layer, on several inputs."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

import numpy as np
import onnx
import torch
from onnx import helper
from torch import Tensor, nn

from vecq_hw.errors import VecQError
from vecq_hw.export.execution import attributes
from vecq_hw.export.follower import Follower
from vecq_hw.export.tidy import Traced
from vecq_hw.export.tracing import plain_outputs
from vecq_hw.export.trial_inputs import trial_inputs
from vecq_hw.export.watching import ModuleCall, watching
from vecq_hw.nn.fixed_point import GridRounding


class _UnusableError(Exception):
    """The model rejects an input or gives NaN, so that input says nothing about what follows."""


def check(traced: Traced, model: nn.Module, example: tuple[Tensor, ...]) -> None:
    """Raise VecQError at the first layer where the file differs by more than float32 rounding.

    `model` is in evaluation mode, and is a copy that the exporter has not touched.
    """
    comparison, unusable = _Comparison(traced), []
    trials = {"the example": example, **trial_inputs(model, example)}
    with torch.no_grad(), np.errstate(all="ignore"), contextlib.ExitStack() as stack:
        stack.enter_context(watching(model, comparison.layer))
        for module in model.modules():
            if isinstance(module, GridRounding):
                stack.enter_context(module.register_forward_pre_hook(comparison.rounding))
        for what, inputs in trials.items():
            try:
                comparison.run(model, inputs, what)
            except _UnusableError as error:
                unusable.append(str(error))
    if len(unusable) == len(trials):
        raise VecQError(
            f"The model cannot be exported: on the example, {unusable[0]}, and no other input "
            "does better. Clamp what goes into a logarithm, a root or a division, check the "
            "scales and weights, and pass a real sample as the example."
        )


class _Comparison:
    def __init__(self, traced: Traced) -> None:
        self._traced = traced
        self._loops: dict[str, list[tuple[str, str]]] = {}
        nodes = [self._opened(node) for node in traced.proto.graph.node]
        self._file = Follower(traced.proto, nodes)
        self._unrounded: list[Tensor] = []
        self._what = ""
        self._comparing = False

    def run(self, model: nn.Module, inputs: tuple[Tensor, ...], what: str) -> None:
        self._what, self._unrounded, self._comparing = what, [], False
        self._file.start({name: _array(inputs[i]) for i, name in self._traced.inputs.items()})
        try:
            result = model(*(x.clone() for x in inputs))
        except Exception as error:  # whatever a user's model raises on values that it dislikes
            if self._comparing:
                raise
            raise _UnusableError(f"it raises {error!r}") from None
        outputs = plain_outputs(result)
        names = [x.name for x in self._traced.proto.graph.output]
        if len(outputs) != len(names):
            raise self._refusal(
                "its outputs", f"the file gives {len(names)} and the model {len(outputs)}", []
            )
        arrays = (_array(torch.as_tensor(y)) for y in outputs)
        self._compare(list(zip(names, arrays, strict=True)), layer=None)

    def rounding(self, module: nn.Module, inputs: tuple[Tensor]) -> None:
        self._unrounded.append(inputs[0])

    def layer(self, call: ModuleCall) -> None:
        self._comparing = True
        tensors = self._traced.tensors
        wanted = [(tensors[m], _array(y)) for m, y in call.results().items() if m in tensors]
        if wanted and (cuts := self._loops.get(wanted[0][0])):
            steps = self._unrounded[-len(cuts) * call.output[-1].shape[call.module.axis] :]
            for index, (given, seen) in enumerate(cuts):
                self._file.values[given] = torch.stack(steps[index :: len(cuts)]).numpy()
                wanted.append((seen, self._file.values[given]))
            self._unrounded = []
        if wanted:
            self._compare(wanted, call.name or type(call.module).__name__)
        self._comparing = False

    def _compare(self, wanted: Sequence[tuple[str, np.ndarray]], layer: str | None) -> None:
        def place(tensor: str) -> str:
            return f"layer {layer!r}" if layer else f"the output {tensor!r}"

        for name, y in wanted:
            if np.isnan(y).any():
                raise _UnusableError(f"it gives NaN at {place(name)}")
        if mismatch := self._file.compare(wanted):
            raise self._refusal(place(mismatch.tensor), mismatch.text, mismatch.operators)

    def _refusal(self, place: str, text: str, operators: list[str]) -> VecQError:
        since = (
            f" Since they last agreed, the file ran {', '.join(operators)}." if operators else ""
        )
        return VecQError(
            f"The exported file would differ from the model, first at {place}: "
            f"on {self._what}, {text}.{since} Nothing was written. Rewrite this step, or the code "
            "just before it, without branches on a tensor's values, .item(), random numbers, "
            "changes in place, or options that ONNX lacks."
        )

    def _opened(self, node: onnx.NodeProto) -> onnx.NodeProto:
        """A Scan that shows each value before it rounds it, and rounds the model's in its place.

        Otherwise one value on a tie would send the two loops along different ways.
        """
        if node.op_type != "Scan":
            return node
        settings = attributes(node)
        body = onnx.GraphProto()
        body.CopyFrom(settings["body"])
        cuts = _cut_before_roundings(body)
        self._loops.update(dict.fromkeys(node.output, cuts))
        settings["body"] = body
        settings["num_scan_inputs"] += len(cuts)
        for key in settings:
            if key.endswith(("_axes", "_directions")):
                settings[key] = [*settings[key], *[0] * len(cuts)]
        inputs = [*node.input, *(given for given, _ in cuts)]
        outputs = [*node.output, *(seen for _, seen in cuts)]
        return helper.make_node("Scan", inputs, outputs, node.name, **settings)


def _cut_before_roundings(body: onnx.GraphProto) -> list[tuple[str, str]]:
    """Give the body an input and an output for each rounding. Returns names for them outside."""
    cuts = []
    for division in [node for node in body.node if node.op_type == "Div"]:  # by the scale
        given, seen = f"{division.output[0]}.given", f"{division.output[0]}.seen"
        body.node.append(helper.make_node("Identity", division.input[:1], [seen]))
        division.input[0] = given
        body.input.append(helper.make_tensor_value_info(given, onnx.TensorProto.FLOAT, None))
        body.output.append(helper.make_tensor_value_info(seen, onnx.TensorProto.FLOAT, None))
        cuts.append((f"{given}.steps", f"{seen}.steps"))
    return cuts


def _array(x: Tensor) -> np.ndarray:
    return x.detach().numpy()
