"""Leaves a node to ONNX Runtime, where the contract asks for no more than float32."""

from __future__ import annotations

import numpy as np
import onnx
from onnx import helper

from vecq_hw.reference.operators.call import NodeCall, array_of
from vecq_hw.reference.values import Real, Single, constant


def evaluate(call: NodeCall) -> list[Real]:
    """The node's results. Its operands are constants, or belong to a float32 run."""
    import onnxruntime

    named = {name: x for name, x in zip(call.node.inputs, call.inputs, strict=True) if x}
    runs = max((x.shape[0] for x in named.values()), default=1)
    feeds = [
        {
            name: np.array(x.data[run]) if isinstance(x, Single) else array_of(x)
            for name, x in named.items()
        }
        for run in range(runs)
    ]
    inputs = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(x.dtype), x.shape)
        for name, x in feeds[0].items()
    ]
    outputs = [onnx.ValueInfoProto(name=name) for name in call.node.outputs if name]
    graph = helper.make_graph([call.node.proto], "node", inputs, outputs)
    versions = [helper.make_opsetid("", call.opset)]
    model = helper.make_model(graph, opset_imports=versions, ir_version=10)
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    try:
        session = onnxruntime.InferenceSession(
            model.SerializeToString(), options, ["CPUExecutionProvider"]
        )
        results = zip(*(session.run(None, feed) for feed in feeds), strict=True)
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        raise ValueError(str(error)) from None
    if any(x.varying for x in named.values()):
        return [Single(np.stack(ys), track=False) for ys in results]
    return [constant(ys[0]) for ys in results]
