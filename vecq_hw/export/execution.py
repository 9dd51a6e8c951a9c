"""Runs single nodes of a QONNX file: quantizers in the qonnx package, the rest in ONNX Runtime."""

from __future__ import annotations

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


class NodeRunner:
    """Computes the outputs of `node` from the tensors named in `reads`."""

    def __init__(self, node: onnx.NodeProto, model: onnx.ModelProto) -> None:
        self.node, self._model = node, model
        self.reads = _reads(node)
        self.writes = [name for name in node.output if name]
        self.is_quantizer = node.domain.startswith("qonnx.")
        self._run: Callable[[Values], list[Any]] | None = None

    def __call__(self, feed: Values) -> dict[str, Any]:
        if self._run is None:
            self._run = self._quantize if self.is_quantizer else self._prepared(feed)
        return dict(zip(self.writes, self._run(feed), strict=True))

    def _quantize(self, feed: Values) -> list[Any]:
        versions = {entry.domain: entry.version for entry in self._model.opset_import}
        context = dict(feed)
        operator = getCustomOp(self.node, onnx_opset_version=versions[self.node.domain])
        operator.execute_node(context, self._model.graph)
        return [np.asarray(context[name], np.float32) for name in self.writes]

    def _prepared(self, feed: Values) -> Callable[[Values], list[Any]]:
        if self.node.op_type == "Sigmoid":
            return _sigmoid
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
            session: Any = onnxruntime.InferenceSession(
                alone.SerializeToString(), options, ["CPUExecutionProvider"]
            )
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            if not any(word in str(error) for word in ("NOT_IMPLEMENTED", "not supported")):
                raise
            # A sound node that ONNX Runtime has no kernel for, such as a Conv in float64.
            from onnx.reference import ReferenceEvaluator

            session = ReferenceEvaluator(alone)
        return functools.partial(session.run, None)


def _sigmoid(feed: Values) -> list[Any]:
    """ONNX Runtime's has no right digit near zero, and LogSigmoid takes its logarithm."""
    (x,) = feed.values()
    y = special.expit(x)
    return [np.where(y < np.finfo(x.dtype).tiny, 0, y).astype(x.dtype)]


def _declared(name: str, x: Any) -> onnx.ValueInfoProto:
    if isinstance(x, list):
        element = helper.np_dtype_to_tensor_dtype(x[0].dtype if x else np.dtype(np.float32))
        return helper.make_tensor_sequence_value_info(name, element, None)
    return helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)


def _reads(node: onnx.NodeProto) -> list[str]:
    """The node's inputs, and the outer tensors that its bodies use."""
    names = [name for name in node.input if name]
    for body in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
        own = {x.name for x in (*body.input, *body.initializer)}
        own.update(name for inner in body.node for name in inner.output)
        names += [name for inner in body.node for name in _reads(inner) if name not in own]
    return list(dict.fromkeys(names))
