"""Every refusal of the compiler names the cause, and following its advice works.

A row builds one model twice: with the fault (`bad`), and changed as the message says.
"""

import ast
import functools
import re
import shlex
import tempfile
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnxruntime.quantization import quantize_dynamic

import vecq_hw
from tests.compiler.exactness import statically_quantized, verified
from tests.oracle import Net
from tests.oracle.builder import GENERAL
from vecq_hw.compiler.reading import loader
from vecq_hw.errors import UnsupportedError, VecQError

pytestmark = pytest.mark.filterwarnings("ignore")

FLOAT8 = helper.tensor_dtype_to_np_dtype(TensorProto.FLOAT8E4M3FN)
ONE, ZERO = np.float32(1), np.int8(0)


def quantizer(net, x, scale=0.1, bits=8.0, mode="ROUND"):
    return net.Quant(x, scale, 0.0, bits, signed=1, narrow=0, rounding_mode=mode, like=x)


def batch_norm(net, x, gain=1.0, variance=1.0, **options):
    one = np.ones(2)
    return net.BatchNormalization(x, gain * one, one, one, variance * one, like=x, **options)


def stored_as(net, value, dtype):
    constant = net.constant(0.0)
    net.initializers[-1].CopyFrom(
        onnx.numpy_helper.from_array(np.array(value, dtype), constant.name)
    )
    return constant


def quantized_unless(net, bad, x):
    return x if bad else net.quant(x)


def wide_sum(net):
    return net.dense(net.codes(4, bits=16, scale=1e-4), 2, bits=12, scale=1e-4)


def wide_product(net, bad):
    y, z = (net.dense(net.codes(4, bits=32), 2, bits=24) for _ in range(2))
    return net.Mul(quantized_unless(net, bad, y), quantized_unless(net, bad, net.Relu(z)))


def inexact_sum(net, bad):
    return net.Add(quantized_unless(net, bad, net.Sigmoid(net.codes(2))), net.codes(2))


def resized(net, x, scales=(1.0, 1, 2, 2), sizes=None, **options):
    return net.Resize(x, None, None if sizes else scales, sizes, like=x, **options)


def looked_up(net, bad):
    tokens = net.input([[0, 1], [2, 1]], dtype=np.int64)
    rows = net.Gather(net.weights(4, 3), tokens)
    return net.Gather(net.weights(4, 3), net.Add(tokens, 1)) if bad else rows


def popcount(net, x, bad):
    weights = np.float32([[1, -1], [0, 1], [1, 1], [-1, 0]])
    if bad:
        return net.XnorPopcountMatMul(x, weights, domain=GENERAL, like=x)
    return net.MatMul(x, weights)


def on_codes(net, x, bad):
    codes = net.QuantizeLinear(x, 0.1, ZERO)
    codes = codes if bad else net.DequantizeLinear(codes, 0.1, ZERO)
    return net.Add(codes, codes, like=x)


def fused_average(net, x, zero=ZERO, **options):
    codes = net.QuantizeLinear(x, 0.1, ZERO)
    parameters = 0.1, ZERO, 0.1, zero
    return net.QLinearGlobalAveragePool(
        codes, *parameters, domain="com.microsoft", like=x, **options
    )


def softmax_codes(net, x, bad):
    scales = [0.01, 0.02] if bad else 0.01
    return net.QuantizeLinear(net.Softmax(x, axis=1), scales, np.zeros(np.shape(scales), np.uint8))


def per_tap_scales(net, x, bad):
    shape = (2, 1, 1, 1) if not bad else (2, 1, 3, 3)
    return net.conv(x, 2, scale=net.random.uniform(0.01, 0.1, shape))


def matrices(net, x, bad):
    if bad:
        return net.MatMul(x, net.weights(2, 4, 3))
    return net.Concat(*(net.dense(part, 3) for part in net.Split(x, axis=1, outputs=2)), axis=1)


#: What the message must say, and the last nodes of a model that has the input x (1, 2, 4, 4).
NODES = {
    "LRN is not supported.*replace it": lambda n, x, bad: (
        n.LRN(x, size=3, like=x) if bad else n.Relu(x)
    ),
    "com.example.Relu": lambda n, x, bad: n.Relu(x, domain="com.example" * bad),
    "minifloats.*integer quantizer": lambda n, x, bad: (
        n.FloatQuant(x, 1.0, 4.0, 3.0, 7.0, 448.0, domain=GENERAL, like=x) if bad else n.quant(x)
    ),
    "weights are float.*quantize the weights": lambda n, x, bad: n.Conv(
        x, quantized_unless(n, bad, n.constant(n.random.normal(size=(2, 2, 3, 3))))
    ),
    "weights are computed.*constant": lambda n, x, bad: n.Conv(
        x, x if bad else n.weights(1, 2, 4, 4)
    ),
    "weights hold NaN": lambda n, x, bad: n.Conv(
        x, quantizer(n, n.constant(np.full((2, 2, 1, 1), np.nan if bad else 1))), like=x
    ),
    "zero point of its weights.*whole": lambda n, x, bad: n.MatMul(
        x, n.Transpose(n.weights(2, 4, zero=0.3 if bad else 1))
    ),
    "over 24 bits.*narrower": lambda n, x, bad: n.dense(x, 2, bits=32 if bad else 24),
    "varies within an output channel": per_tap_scales,
    "not one matrix": matrices,
    "do not fit Conv.*channels": lambda n, x, bad: n.Conv(x, n.weights(2, 2 + bad, 1, 1), like=x),
    "window is larger.*shapes": lambda n, x, bad: n.MaxPool(x, kernel_shape=[4 + bad] * 2, like=x),
    "look-up of rows.*straight": lambda n, x, bad: looked_up(n, bad),
    "constants is NaN": lambda n, x, bad: n.Add(x, np.nan if bad else 1.0, like=x),
    "infinite": lambda n, x, bad: batch_norm(n, x, gain=np.inf if bad else 1),
    "variance": lambda n, x, bad: batch_norm(n, x, variance=-1.0 if bad else 1),
    "BatchNorm in training mode": lambda n, x, bad: batch_norm(n, x, training_mode=int(bad)),
    "Dropout in training mode": lambda n, x, bad: n.Dropout(
        x, 0.5, stored_as(n, bad, bool), like=x
    ),
    "scale is zero": lambda n, x, bad: quantizer(n, x, scale=0.0 if bad else 0.1),
    "from the data.*make it a constant": lambda n, x, bad: quantizer(
        n, x, n.GlobalMaxPool(x) if bad else 0.1
    ),
    "bit width": lambda n, x, bad: quantizer(n, x, bits=0.0 if bad else 1.0),
    "whole number": lambda n, x, bad: quantizer(n, x, bits=3.5 if bad else 3.0),
    "from 1 to 48": lambda n, x, bad: quantizer(n, x, bits=1000.0 if bad else 48.0),
    "STOCHASTIC.*FLOOR": lambda n, x, bad: quantizer(n, x, mode="STOCHASTIC" if bad else "FLOOR"),
    "at a fraction": lambda n, x, bad: (
        n.RoundClip(x, 0.5, 3.0, domain=GENERAL, like=x) if bad else n.Clip(n.Round(x), 0.0, 3.0)
    ),
    "divides by zero": lambda n, x, bad: n.Div(x, 0.0 if bad else 2.0, like=x),
    "Log is undefined.*clip": lambda n, x, bad: n.Log(x if bad else n.Clip(x, 0.1), like=x),
    "input 1 is missing": lambda n, x, bad: n.MatMul(x, None if bad else n.weights(4, 4), like=x),
    "constant where it needs an activation": lambda n, x, bad: (
        n.LayerNormalization(np.ones(4), x, like=x) if bad else n.Add(x, np.zeros(4))
    ),
    "cannot be computed.*initializer": lambda n, x, bad: n.Add(
        x, n.Unheard(ONE, like=x) if bad else ONE, like=x
    ),
    "output that is not supported.*remove": lambda n, x, bad: n.Neg(
        n.MaxPool(x, kernel_shape=[1, 1], outputs=2, like=x)[bad]
    ),
    "cubic.*bilinear": lambda n, x, bad: resized(n, x, mode="cubic" if bad else "linear"),
    "use half_pixel": lambda n, x, bad: resized(
        n, x, coordinate_transformation_mode="tf_crop_and_resize" if bad else "half_pixel"
    ),
    "aspect ratio": lambda n, x, bad: resized(
        n, x, sizes=[1, 2, 8, 8], keep_aspect_ratio_policy="not_larger" if bad else "stretch"
    ),
    "simpler ratio": lambda n, x, bad: resized(
        n, n.codes(1, 4, 4, bits=24), [1, 1, *[1.2345678 if bad else 1.25] * 2], mode="linear"
    ),
    "casts an activation.*float32": lambda n, x, bad: n.Cast(
        x, to=TensorProto.INT8 if bad else 1, like=x
    ),
    "batch_dims.*Gather": lambda n, x, bad: (
        n.GatherND(x, [[1]], batch_dims=1, like=x) if bad else n.Gather(x, 1, axis=1)
    ),
    "two spatial axes.*2-D": lambda n, x, bad: (
        n.conv(n.Reshape(x, [1, 2, 2, 2, 4]), 2, (1, 1, 1)) if bad else n.conv(x, 2, (1, 1))
    ),
    "past the limit.*smaller": lambda n, x, bad: resized(n, x, [1, 1, *[1e5 if bad else 9.0] * 2]),
    "joins a Softmax and a LogSoftmax.*two outputs": lambda n, x, bad: (
        n.Concat(n.Softmax(x), n.LogSoftmax(x), axis=1) if bad else (n.Softmax(x), n.LogSoftmax(x))
    ),
    "LpNormalization that ends.*p = 2": lambda n, x, bad: n.LpNormalization(x, p=2 - bad, like=x),
    "not exact.*quantizer before it": lambda n, x, bad: n.LpNormalization(inexact_sum(n, bad)),
    "batch as its first axis": lambda n, x, bad: n.Reshape(x, [2, 16] if bad else [1, 2, 16]),
    "62 bits.*put a quantizer before it": lambda n, x, bad: wide_product(n, bad),
    "could be off.*quantize each activation": lambda n, x, bad: n.ReduceSum(
        n.Concat(quantized_unless(n, bad, inexact_sum(n, bad)), n.codes(2), axis=1), [1]
    ),
    "wrong by more than one.*each branch": lambda n, x, bad: n.quant(n.Floor(inexact_sum(n, bad))),
    "function of a wide sum.*quantizer before": lambda n, x, bad: n.Add(
        quantized_unless(n, bad, n.Sin(wide_sum(n))), n.codes(2)
    ),
    "too many steps.*16 bits": lambda n, x, bad: n.quant(
        n.dense(n.codes(64, bits=32), 1, bits=24), 1e-12 if bad else None, 48 if bad else 8
    ),
    "divides by can be zero.*epsilon": lambda n, x, bad: n.LayerNormalization(
        x, np.ones(4), epsilon=0.0 if bad else 1e-5, like=x
    ),
    "asks for 5 places": lambda n, x, bad: n.TopK(x, [4 + bad], outputs=2, like=x)[0],
    "no integers of up to 16 bits.*int8": lambda n, x, bad: n.QuantizeLinear(
        x, 0.1, stored_as(n, 0, FLOAT8 if bad else np.int8), like=x
    ),
    "another type than float32": lambda n, x, bad: n.DequantizeLinear(
        n.QuantizeLinear(x, 0.1), stored_as(n, 0.1, np.float16 if bad else np.float32), like=x
    ),
    "several scales for a Softmax.*one scale": softmax_codes,
    "Add on an integer type, which wraps.*DequantizeLinear": on_codes,
    "no zero point for its result.*QDQ": lambda n, x, bad: (
        fused_average(n, x, None) if bad else n.qdq(n.GlobalAveragePool(n.qdq(x)))
    ),
    "graph optimizer": lambda n, x, bad: fused_average(n, x, channels_last=int(bad)),
    "no matrix of numbers": lambda n, x, bad: n.MultiThreshold(
        x, [[np.nan if bad else 1.0]], like=x
    ),
    "compares has no exact integer form": lambda n, x, bad: n.MultiThreshold(
        inexact_sum(n, bad), [[0.5]]
    ),
    "not all 0 or 1.*MatMul": popcount,
    "hardware layer.*streamlining": lambda n, x, bad: (
        n.Thresholding(x, [[0.0]], domain="finn.custom_op.fpgadataflow", like=x)
        if bad
        else n.MultiThreshold(x, [[0.0]])
    ),
}


def with_nodes(build, bad, _):
    net = Net(opset=21)
    y = build(net, net.codes(2, 4, 4), bad)
    return net.model(*(y if isinstance(y, tuple) else [y])), {}


def small(batch=1):
    net = Net(batch=batch)
    return net.model(net.quant(net.conv(net.codes(2, 4, 4), 2)))


def edited(edit):
    """The advice is to export again, or to undo the edit in some other way."""

    def build(bad, _):
        model = small()
        result = edit(model) if bad else None
        return result if isinstance(result, onnx.ModelProto) else model, {}

    return build


def dims(model):
    return model.graph.input[0].type.tensor_type.shape.dim


def in_a_batch(build):
    def model(bad, _):
        net = Net(batch=2)
        return net.model(build(net, net.codes(4), bad)), {}

    return model


def float_input(options):
    def build(bad, _):
        net = Net()
        return net.model(net.quant(net.dense(net.input(np.ones((1, 4))), 2))), (
            options if bad else {"input_format": {"x0": "uint8"}}
        )

    return build


def as_file(spoil):
    """`spoil` gets the path of a sound model with external data, and gives what to compile."""

    def build(bad, folder):
        path = folder / str(bad) / "my model.onnx"
        path.parent.mkdir()
        onnx.save(small(), path, save_as_external_data=True, location="w.bin", size_threshold=0)
        return (spoil(path) or path) if bad else path, {}

    return build


def data_in_the_parent(path):
    (path.parent / "w.bin").rename(path.parent.parent / "w.bin")
    (path.parent / "w.bin").symlink_to("../w.bin")


def vast_data(path):
    model = onnx.load(path, load_external_data=False)
    model.graph.initializer[0].dims.append(1 << 30)
    path.write_bytes(model.SerializeToString())


def vast_file(path):
    with path.open("r+b") as file:
        file.truncate(loader.MAX_FILE_BYTES + 1)


def by_onnx_runtime(first):
    def build(bad, folder):
        net = Net(opset=21)
        x = net.input(net.random.normal(size=(8, 32)))
        for _ in range(2):
            x = net.Relu(net.MatMul(x, net.random.normal(size=(32, 32))))
        model = net.model(x)
        if bad:
            return first(model, folder), {}
        return statically_quantized(model, net.inputs["x0"], folder), {}

    return build


def dynamic(model, folder):
    quantize_dynamic(model, folder / "dynamic.onnx")
    return folder / "dynamic.onnx"


def in_four_bits(model, _):
    for node in model.graph.node[::2]:
        node.op_type, node.domain = "MatMulNBits", "com.microsoft"
    return model


def weights_only(*_):
    net = Net()
    return net.model(net.dense(net.Relu(net.dense(net.input(np.ones((1, 6))), 6)), 6))


def setting(pick, name, value):
    return edited(lambda model: setattr(pick(model), name, value))


def reading(i, name):
    return edited(lambda model: model.graph.node[-1].input.__setitem__(i, name(model)))


MODELS = {
    **{message: functools.partial(with_nodes, build) for message, build in NODES.items()},
    "float model.*quantize_static": by_onnx_runtime(lambda model, _: model),
    "weights-only model.*quantize_static": by_onnx_runtime(weights_only),
    "dynamic quantization.*quantize_static": by_onnx_runtime(dynamic),
    "only weights.*quantize_static": by_onnx_runtime(in_four_bits),
    "mixes the samples": in_a_batch(lambda n, x, bad: n.Softmax(x, axis=int(not bad))),
    "from sample to sample": in_a_batch(lambda n, x, bad: n.Add(x, [[1.0], [1.0 + bad]])),
    "'x0', which has no quantizer.*uint8": float_input({}),
    "no input format": float_input({"input_format": "int99"}),
    r"no input 'x'. Its inputs are \['x0'\]": float_input({"input_format": {"x": "uint8"}}),
    "fixed size on every other axis": setting(lambda m: dims(m)[2], "dim_param", "height"),
    "Input 'x0' is past the limit": setting(lambda m: dims(m)[2], "dim_value", 10**9),
    "not a tensor of numbers": setting(lambda m: m.graph.input[0].type.tensor_type, "elem_type", 0),
    "all have the batch": edited(
        lambda m: m.graph.input.append(helper.make_tensor_value_info("z", 1, [3, 3]))
    ),
    "No node writes the output": edited(
        lambda m: m.graph.output.append(onnx.ValueInfoProto(name="z"))
    ),
    "depends on no quantized input": edited(
        lambda m: m.graph.output.append(onnx.ValueInfoProto(name=m.graph.initializer[0].name))
    ),
    "nothing writes its input 'nowhere'": reading(0, lambda _: "nowhere"),
    "depends on its own output": reading(0, lambda m: m.graph.output[0].name),
    "data of tensor .* is damaged": setting(lambda m: m.graph.initializer[0], "raw_data", b"1"),
    "a name in it is not text": edited(
        lambda m: onnx.load_from_string(m.SerializeToString().replace(b"Quant_0", b"Quant_\xff"))
    ),
    "not a bytes.*pass its path": as_file(Path.read_bytes),
    "is a folder. Give the .onnx file in it": as_file(lambda path: path.parent),
    "Cannot read .*No such file": as_file(Path.unlink),
    "not an ONNX model, or is truncated": as_file(lambda path: path.write_text("a,b\n") and None),
    "larger than the limit of 2 GiB for a model": as_file(vast_file),
    "external data of .* is larger than the limit": as_file(vast_data),
    "Pass the model's path": as_file(lambda path: onnx.load(path, load_external_data=False)),
    "outside the model's folder": as_file(data_in_the_parent),
    "Copy that file along": as_file(lambda path: (path.parent / "w.bin").unlink()),
    "TensorFlow Lite model": as_file(lambda path: path.write_bytes(b"\x1c\0\0\0TFL3") and None),
}


@functools.cache
def refusal(message):
    with tempfile.TemporaryDirectory() as folder:
        model, options = MODELS[message](True, Path(folder))
        with pytest.raises(VecQError, match=message) as caught:
            vecq_hw.compile_qonnx(model, **options)
    return caught.value


@pytest.mark.parametrize("message", MODELS)
def test_the_advice_works(message, tmp_path):
    error = refusal(message)
    if message in NODES:
        assert isinstance(error, UnsupportedError) and re.fullmatch(r"\w+_\d+", error.node)
    model, options = MODELS[message](False, tmp_path)
    edges = vecq_hw.compile_qonnx(model, **options).input_edges
    verified(model, {edge.name: np.ones((2, *edge.shape)) for edge in edges}, **options)


def refusals_in(path):
    """For each call that makes an error: its line, and the words that it is sure to hold."""
    for call in ast.walk(ast.parse(path.read_text())):
        maker = ast.unparse(call.func) if isinstance(call, ast.Call) else ""
        if maker.split(".")[-1] in ("refusal", "UnsupportedError", "VecQError"):
            parts = [
                part
                for a in call.args
                for part in (a.values if isinstance(a, ast.JoinedStr) else [a])
            ]
            yield call.lineno, [part.value for part in parts if isinstance(part, ast.Constant)]


def test_no_refusal_is_left_out():
    """A new refusal needs a row above. Those of loops have theirs beside the recurrent layers."""
    messages = [str(refusal(message)) for message in MODELS]
    missing = [
        f"{path.name}, line {line}"
        for path in Path(vecq_hw.compiler.__file__).parent.rglob("*.py")
        for line, words in refusals_in(path)
        if path.stem != "recurrence"
        and not any(all(part in message for part in words) for message in messages)
    ]
    assert missing == []


def test_the_command_for_a_tflite_file_names_it_as_a_shell_needs(tmp_path):
    path = tmp_path / "it's $mine.tflite"
    path.write_bytes(b"\x1c\0\0\0TFL3")
    with pytest.raises(VecQError) as caught:
        vecq_hw.compile_qonnx(path)
    files = ["--tflite", str(path), "--output", str(path.with_suffix(".onnx"))]
    command = shlex.split(str(caught.value).splitlines()[-1])
    assert command == ["python", "-m", "tf2onnx.convert", *files, "--opset", "17"]
