"""Builds small QONNX models, with inputs to run them on.

    net = Net()
    x = net.codes(3, 8, 8)                  # an input and its quantizer
    y = net.quant(net.Relu(net.conv(x, 4)), bits=4, signed=0)
    model, inputs = net.model(y), net.inputs

Any ONNX operator is a method. Numbers and arrays among its inputs become initializers.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from onnx import helper, numpy_helper

from tests.oracle.interpreter import evaluate, widened
from tests.oracle.quantizers import QUANTIZERS

GENERAL = "qonnx.custom_op.general"
CHANNELS_LAST = "qonnx.custom_op.channels_last"


@dataclass(frozen=True, eq=False)
class Value:
    """A tensor, with what it holds for the last batch, which gives shapes and fitting scales."""

    name: str
    data: np.ndarray

    @property
    def shape(self):
        return self.data.shape

    @property
    def peak(self):
        return float(np.abs(self.data).max()) or 1.0


def _stored_type(data):
    return data.dtype if "int" in data.dtype.name else np.dtype(np.float32)


class Net:
    def __init__(self, seed=0, opset=13, domain=GENERAL, samples=4, batch=1):
        self.random = np.random.default_rng(seed)
        self.opset, self.domain, self.samples = opset, domain, samples
        self.batch = batch
        self.inputs, self.nodes, self.initializers, self.values = {}, [], [], {}

    def __getattr__(self, name):
        if not name[0].isupper():
            raise AttributeError(name)
        return partial(self.node, name)

    def _value(self, data, name=None):
        value = Value(name or f"v{len(self.values)}", data)
        self.values[value.name] = value
        return value

    def input(self, samples, name=None, dtype=np.float32):
        name = name or f"x{len(self.inputs)}"
        self.inputs[name] = np.asarray(samples, dtype)
        return self._value(self.inputs[name][-self.batch :], name)

    def constant(self, data):
        """Integers keep their type, and everything else becomes float32."""
        data = np.asarray(data)
        data = data.astype(_stored_type(data))
        value = self._value(widened(data))
        self.initializers.append(numpy_helper.from_array(data, value.name))
        return value

    def node(self, kind, *inputs, name=None, domain="", outputs=1, like=None, **attributes):
        """`like` stands in for the result of a node that the oracle cannot run."""
        inputs = [x if x is None or isinstance(x, Value) else self.constant(x) for x in inputs]
        name = f"{kind}_{len(self.nodes)}" if name is None else name
        domain = self.domain if kind in (*QUANTIZERS, "MultiThreshold") else domain
        reads = [x.name if x else "" for x in inputs]
        writes = [f"v{len(self.values) + i}" for i in range(outputs)]
        node = helper.make_node(kind, reads, writes, name, domain=domain, **attributes)
        self.nodes.append(node)
        data = (
            [like.data] * outputs
            if like
            else evaluate(node, [x and x.data for x in inputs], self.opset)
        )
        results = [self._value(array) for array in data]
        return results if outputs > 1 else results[0]

    def quant(self, x, scale=None, bits=8, zero=0, signed=1, narrow=0, mode="ROUND", **options):
        """Without `scale`, the largest values just saturate."""
        if scale is None:
            scale = x.peak * self.random.uniform(0.7, 1) / 2 ** (bits - signed)
        parameters = (np.float32(p) for p in (scale, zero, bits))
        attributes = {"signed": signed, "narrow": narrow, "rounding_mode": mode}
        return self.node(options.pop("kind", "Quant"), x, *parameters, **attributes, **options)

    def qdq(self, x, scale=None, zero=0, dtype=np.int8, **options):
        """A QuantizeLinear and its DequantizeLinear."""
        if scale is None:
            scale = x.peak * self.random.uniform(0.7, 1) / 128
        parameters = np.float32(scale), np.broadcast_to(zero, np.shape(scale)).astype(dtype)
        codes = self.QuantizeLinear(x, *parameters, **options)
        return self.DequantizeLinear(codes, *parameters, **options)

    def codes(self, *shape, scale=0.043, bits=8, zero=0, signed=1):
        """A quantized input. Its first two samples are all lowest and all highest."""
        lo = -(2 ** (bits - 1)) * signed
        steps = self.random.uniform(lo - 0.7, lo + 2**bits - 0.3, (self.samples, *shape))
        steps[0], steps[1] = lo - 1, lo + 2**bits
        return self.quant(self.input((steps - zero) * scale), scale, bits, zero, signed)

    def every_code(self, channels=1, scale=0.043, bits=8, signed=1):
        """A quantized input (channels, 1, 2^bits) that holds each code in each channel."""
        steps = np.arange(2**bits) - 2 ** (bits - 1) * signed
        x = np.broadcast_to(steps * scale, (1, channels, 1, 2**bits))
        return self.quant(self.input(x), scale, bits, signed=signed)

    def weights(self, *shape, bits=4, scale=0.071, **options):
        values = self.random.uniform(-1, 1, shape) * 2 ** (bits - 1) * scale
        return self.quant(values, scale, bits, **options)

    def conv(self, x, channels, kernel=(3, 3), bias=None, bits=4, scale=0.071, **attributes):
        depth = x.shape[1] // attributes.get("group", 1)
        w = self.weights(channels, depth, *kernel, bits=bits, scale=scale)
        rest = [] if bias is None else [bias]
        return self.Conv(x, w, *rest, kernel_shape=kernel, **attributes)

    def dense(self, x, features, **options):
        return self.MatMul(x, self.weights(x.shape[-1], features, **options))

    def batch_norm(self, x, gain=None, axis=1, **options):
        count, normal = x.shape[axis], self.random.normal
        gain = normal(size=count) if gain is None else np.float32(gain)
        variance = self.random.uniform(0.05, 0.5, count) * x.peak**2
        mean = normal(size=count) * x.peak / 8
        return self.BatchNormalization(x, gain, normal(size=count) / 3, mean, variance, **options)

    def model(self, *outputs, batch=1):
        """`batch` is the size that the model declares, if it was built on single samples."""

        def declare(value, first=()):
            dtype = _stored_type(value.data)
            shape = [*first, *value.shape[len(first) :]]
            kind = helper.np_dtype_to_tensor_dtype(dtype)
            return helper.make_tensor_value_info(value.name, kind, shape)

        ports = [[self.values[name] for name in self.inputs], outputs]
        inner = [v for v in self.values.values() if v not in outputs and v.name not in self.inputs]
        graph = helper.make_graph(
            self.nodes,
            "model",
            *([declare(value, [batch] * (batch != 1)) for value in port] for port in ports),
            self.initializers,
            value_info=[declare(value) for value in inner if batch == 1],
        )
        newest = any(node.op_type == "Trunc" and len(node.input) == 6 for node in self.nodes)
        versions = {node.domain: 1 for node in self.nodes} | {self.domain: 1 + newest}
        versions |= {domain: self.opset for domain in ("", CHANNELS_LAST) if domain in versions}
        versions[""] = self.opset
        imports = [helper.make_opsetid(*entry) for entry in versions.items()]
        return helper.make_model(graph, opset_imports=imports, ir_version=10)
