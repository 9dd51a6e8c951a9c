"""The float32 run: the opened model in ONNX Runtime, one sample at a time."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import onnxruntime

from vecq_hw.compiler.lowering import inputs
from vecq_hw.compiler.reading import normalize
from vecq_hw.errors import VecQError
from vecq_hw.ir import Array
from vecq_hw.ir.source import Source
from vecq_hw.verify.opening import FORCE, given_name, opened


class Reference:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._batch_axes = {p.output: p.looped + p.batch_axis for p in source.probes}
        infos = normalize.model_inputs(source.model.graph)
        self._types = {x.name: inputs.element_type(x) for x in infos}
        self._shapes = {
            x.name: [d.dim_value or 1 for d in x.type.tensor_type.shape.dim] for x in infos
        }
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        try:
            self._session = onnxruntime.InferenceSession(
                opened(source).SerializeToString(),
                options,
                ["CPUExecutionProvider"],
                disabled_optimizers=["ConvBNFusion", "ConvMulFusion", "DivMulFusion", "Pad_Fusion"],
            )
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise _cannot_run(error) from None

    def run(
        self, sample: Mapping[str, Array], codes: Mapping[str, Array], force: bool
    ) -> tuple[list[Array], dict[str, Array]]:
        """One sample's outputs, and what each quantizer rounds. Arrays are shaped for batch 1."""
        batch, axes = self._source.batch, self._batch_axes

        def repeated(x: Array, axis: int) -> Array:
            return x if batch == 1 else np.concatenate([x] * batch, axis)

        feed = {  # an input that the model does not read still has to be there
            name: repeated(sample[name].astype(dtype), 0)
            if name in sample
            else np.zeros(self._shapes[name], dtype)
            for name, dtype in self._types.items()
        }
        feed |= {given_name(name): repeated(x, axes[name]) for name, x in codes.items()}
        feed[FORCE] = np.array(force)
        try:
            results = self._session.run(None, feed)
        except Exception as error:
            raise _cannot_run(error) from None
        count = len(self._source.model.graph.output)
        shown = {
            name: x if batch == 1 else np.split(x, batch, axis)[0]
            for (name, axis), x in zip(axes.items(), results[count:], strict=True)
        }
        return [y if batch == 1 else y[:1] for y in results[:count]], shown


def _cannot_run(error: Exception) -> VecQError:
    return VecQError(f"ONNX Runtime cannot run the model in float32, so it is unverified: {error}")
