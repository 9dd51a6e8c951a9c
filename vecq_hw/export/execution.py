"""Runs single nodes of a QONNX file: quantizers in the qonnx package, the rest in ONNX Runtime."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper
from qonnx.custom_op.registry import getCustomOp
from scipy import special

Values = Mapping[str, Any]
_Run = Callable[[Any], Any]


class NodeRunner:
    """Computes the outputs of `node` from the tensors named in `reads`."""

    def __init__(self, node: onnx.NodeProto, model: onnx.ModelProto) -> None:
        self.node, self._model = node, model
        self.reads = _reads(node)
        self.writes = [name for name in node.output if name]
        self.is_quantizer = node.domain.startswith("qonnx.")
        self._run: _Run | None = None
        if self.is_quantizer:
            self._run = self._quantize
        elif node.op_type == "Sigmoid":
            self._run = _sigmoid
        elif node.op_type == "ConvTranspose" and any(attributes(node).get("output_padding", ())):
            self._run = _without_output_padding(node, model)

    def __call__(self, feed: Values) -> dict[str, Any]:
        if self._run:
            results = self._run(feed)
        else:
            self._run, results = self._first_run(feed)
        return dict(zip(self.writes, results, strict=True))

    def _quantize(self, feed: Values) -> list[Any]:
        versions = {entry.domain: entry.version for entry in self._model.opset_import}
        context = dict(feed)
        operator = getCustomOp(self.node, onnx_opset_version=versions[self.node.domain])
        operator.execute_node(context, self._model.graph)
        return [np.asarray(context[name], np.float32) for name in self.writes]

    def _first_run(self, feed: Values) -> tuple[_Run, Any]:
        """Something that can run the node, and its results."""
        inputs = [_declared(name, x) for name, x in feed.items()]
        outputs = [helper.make_empty_tensor_value_info(name) for name in self.writes]
        alone = helper.make_model(
            helper.make_graph([self.node], "node", inputs, outputs),
            ir_version=self._model.ir_version,
            opset_imports=self._model.opset_import,
            functions=self._model.functions,
        )
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            session = onnxruntime.InferenceSession(
                alone.SerializeToString(), options, ["CPUExecutionProvider"]
            )
            return functools.partial(session.run, None), session.run(None, feed)
        except Exception:  # ONNX Runtime's errors share no narrower base
            # It lacks some sound nodes, such as a Conv in float64. ONNX's own evaluator is slower.
            from onnx.reference import ReferenceEvaluator

            with contextlib.suppress(Exception):
                run: _Run = functools.partial(ReferenceEvaluator(alone).run, None)
                return run, run(feed)
            raise


def _sigmoid(feed: Values) -> list[Any]:
    """ONNX Runtime's has no right digit near zero, and LogSigmoid takes its logarithm."""
    (x,) = feed.values()
    y = special.expit(x)
    return [np.where(y < np.finfo(x.dtype).tiny, 0, y).astype(x.dtype)]


def _without_output_padding(node: onnx.NodeProto, model: onnx.ModelProto) -> _Run:
    """ONNX Runtime refuses one as large as the stride. Zeros after the input do the same."""
    settings = attributes(node)
    extra = np.array(settings.pop("output_padding"))
    before, after = np.reshape(settings["pads"], (2, -1))
    settings["pads"] = [*before.tolist(), *(after + extra * settings["strides"] - extra).tolist()]
    runner = NodeRunner(helper.make_node(node.op_type, node.input, node.output, **settings), model)
    widths, x = [(0, count) for count in (0, 0, *extra)], node.input[0]
    return lambda feed: list(runner({**feed, x: np.pad(feed[x], widths)}).values())


def _declared(name: str, x: Any) -> onnx.ValueInfoProto:
    if isinstance(x, list):
        element = helper.np_dtype_to_tensor_dtype(x[0].dtype if x else np.dtype(np.float32))
        return helper.make_tensor_sequence_value_info(name, element, None)
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)


def attributes(node: onnx.NodeProto) -> dict[str, Any]:
    return {attribute.name: helper.get_attribute_value(attribute) for attribute in node.attribute}


def _reads(node: onnx.NodeProto) -> list[str]:
    """The node's inputs, and the outer tensors that its bodies use."""
    names = [name for name in node.input if name]
    for body in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
        own = {x.name for x in (*body.input, *body.initializer)}
        own.update(name for inner in body.node for name in inner.output)
        names += [name for inner in body.node for name in _reads(inner) if name not in own]
    return list(dict.fromkeys(names))
