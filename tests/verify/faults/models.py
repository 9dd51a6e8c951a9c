"""Sound QONNX models in which faults are seeded."""

import functools

import numpy as np
import onnx
from onnx import helper, numpy_helper

import vecq_hw
from tests.oracle import Net


def every_kernel(net):
    """Each quantizer is an output too, so that an engine's wrong code has nowhere to hide."""
    x = net.codes(3, 6, 6, zero=9)
    y = net.conv(x, 4, bias=[0.3, -0.2, 0.1, 0], pads=[1] * 4, name="first")
    y = net.Relu(net.batch_norm(y, [1, -1, 0.7, 2], name="norm"))
    first = net.quant(y, y.peak / 100, bits=6, signed=0, name="q_first")
    pooled = net.MaxPool(first, kernel_shape=[2, 2], strides=[2, 2], name="pool")
    y = net.conv(pooled, 4, group=4, pads=[1] * 4, bias=[0.1, 0, -0.3, 0.2], name="depthwise")
    gate = net.quant(net.Sigmoid(net.Mul(y, 4 / y.peak)), 1 / 16, 4, signed=0, name="q_gate")
    y = net.LeakyRelu(net.conv(pooled, 4, (1, 1), name="pointwise"), alpha=0.2, name="leaky")
    wide = net.quant(y, y.peak / 3000, bits=12, name="q_wide")
    curved = net.quant(net.Tanh(net.Sub(net.Mul(gate, 3.0), 1.4)), 1 / 30, 6, name="q_curved")
    total = net.quant(net.Add(wide, curved), bits=6, name="q_sum")
    product = net.quant(net.Mul(gate, curved), 1 / 41, 6, name="q_product")
    y = net.Concat(total, product, axis=1)
    y = net.AveragePool(y, kernel_shape=[2, 2], pads=[0, 0, 1, 1], count_include_pad=1, name="mean")
    mean = net.quant(y, bits=7, name="q_mean")
    return net.dense(net.Flatten(mean), 3), first, gate, wide, curved, total, product, mean


def deep_stack(net):
    """Only the last layer is an output, and few sums leave the ReLUs."""
    x = net.codes(24, signed=0, scale=1 / 255)
    for i, bits in enumerate((2, 1, 4)):
        w = net.weights(x.shape[1], 12, bits=3)
        y = net.Gemm(x, w, net.random.normal(size=12) / 9, name=f"layer{i}")
        x = net.quant(net.Relu(y), y.peak / 2**bits, bits, signed=0, name=f"q{i}")
    return (net.Softmax(net.dense(x, 5)),)


def wide_sums(net):
    """Sums of 40 bits under a quantizer of 8, so that float32 is blind to thousands of units."""
    y = net.dense(net.codes(1024, bits=16, scale=3e-5), 3, bits=16, scale=1e-5)
    return (net.dense(net.quant(y, name="q_wide"), 2),)


def ties(net):
    """Under scales that are powers of two, one sum in four is a tie."""
    x = net.quant(net.input(net.random.normal(size=(4, 2, 4, 6))), 1 / 16, 6, name="q_input")
    y = net.quant(net.conv(x, 3, (1, 1), scale=1 / 8), 1 / 32, 9, name="q_ties")
    y = net.Reshape(net.Transpose(y, perm=[0, 3, 2, 1], name="turn"), [1, 6, 3, 4])
    y = net.Pad(y, [0, 0, 1, 0, 0, 0, 0, 1], 0.25, name="pad")
    y = net.Resize(y, None, np.float32([1, 1, 2, 1.5]), mode="linear", name="resize")
    return (net.quant(net.conv(y, 2, (2, 2), name="last"), name="q_last"),)


def tokens(net):
    x = net.input(net.random.integers(0, 300, (4, 3)), dtype=np.int64)
    y = net.dense(net.Flatten(net.Gather(net.weights(300, 4), x)), 4)
    return (net.dense(net.quant(y, bits=2), 2),)


def last_table(net):
    """A table that no quantizer follows."""
    return (net.HardSwish(net.quant(net.dense(net.codes(4), 1), 1 / 64)),)


MODELS = {f.__name__: f for f in (every_kernel, deep_stack, wide_sums, ties, tokens, last_table)}


@functools.cache
def built(name):
    """The model, its graph and some samples."""
    net = Net(samples=8)
    model = net.model(*MODELS[name](net))
    return model, vecq_hw.compile_qonnx(model), net.inputs


def blank(name):
    """One sample of zeros, which excites next to nothing."""
    return {key: np.zeros_like(x[:1]) for key, x in built(name)[2].items()}


def edited(model, edit):
    copy = onnx.ModelProto.FromString(model.SerializeToString())
    edit(copy)
    assert copy != model
    return copy


def node_named(model, name):
    (node,) = (node for node in model.graph.node if node.name == name)
    return node


def attribute(name, **values):
    """An edit that sets attributes of a node."""

    def edit(model):
        node = node_named(model, name)
        kept = [a for a in node.attribute if a.name not in values]
        del node.attribute[:]
        node.attribute.extend([*kept, *map(helper.make_attribute, values, values.values())])

    return edit


def operand(name, path, change):
    """An edit of a constant, for this reader alone. `path` lists the inputs that lead to it."""

    def edit(model):
        node = node_named(model, name)
        for i in path[:-1]:
            node = next(other for other in model.graph.node if node.input[i] in other.output)
        old = next(t for t in model.graph.initializer if t.name == node.input[path[-1]])
        value = numpy_helper.to_array(old)
        node.input[path[-1]] = f"{old.name} (edited)"
        new = np.asarray(change(value.copy()), value.dtype)
        model.graph.initializer.append(numpy_helper.from_array(new, node.input[path[-1]]))

    return edit


def at(position, change):
    """Changes one element of an array, by its flat position."""

    def changed(array):
        array = array.copy()
        array.flat[position] = change(array.flat[position])
        return array

    return changed
