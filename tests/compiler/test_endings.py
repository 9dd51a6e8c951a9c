"""ArgMax, ArgMin and TopK; a reshape after a Softmax; and frames folded into the batch."""

import numpy as np
import pytest

import vecq_hw
from tests import oracle
from tests.compiler.exactness import assert_exact, in_onnx_runtime
from tests.oracle import Net
from vecq_hw.verify import verify


def scores(net, *shape):
    """Few levels, so that many are equal."""
    return net.qdq(net.input(net.random.normal(size=(12, *shape))), 0.7, 3)


RANKINGS = {
    "classes": lambda net: net.ArgMax(scores(net, 7), axis=1, keepdims=0),
    "pixels": lambda net: net.ArgMax(scores(net, 5, 3, 2), axis=1),
    "the last": lambda net: net.ArgMax(scores(net, 3, 4), axis=-1, select_last_index=1),
    "the least": lambda net: net.ArgMin(scores(net, 4, 3), axis=1),
    "a negative gain": lambda net: net.ArgMax(net.Mul(scores(net, 6), -2.0), axis=1),
    "unlike gains": lambda net: net.ArgMax(net.Mul(scores(net, 3), [1, -2, 0.375]), axis=1),
    "after a softmax": lambda net: net.ArgMax(net.Softmax(scores(net, 7)), axis=1),
    "top 1 after a softmax": lambda net: net.TopK(net.Softmax(scores(net, 7)), [1], outputs=2)[1],
    "top 3": lambda net: net.TopK(scores(net, 5, 2), [3], axis=1, outputs=2)[1],
    "the values of the lowest": lambda net: net.TopK(scores(net, 4), [4], largest=0, outputs=2)[0],
}


@pytest.mark.parametrize("name", RANKINGS)
def test_ranking(name):
    net = Net()
    model = net.model(RANKINGS[name](net))
    found = vecq_hw.simulate(assert_exact(model, net.inputs), net.inputs)
    np.testing.assert_allclose(found, in_onnx_runtime(model, net.inputs), 1e-6, strict=True)


def test_accuracy_of_a_model_that_gives_class_numbers():
    net = Net()
    model = net.model(RANKINGS["classes"](net))
    (labels,) = oracle.run(model, net.inputs).values()
    labels[:3] += 1
    assert verify(vecq_hw.compile_qonnx(model), net.inputs, labels).integer_accuracy == 0.75


@pytest.mark.parametrize("ending", ["merged", "apart"])
def test_moves_after_a_softmax(ending):
    net = Net(opset=11)
    y = net.Softmax(net.codes(2, 3, 4), axis=2)
    y = net.Flatten(y) if ending == "merged" else net.Transpose(y, perm=[0, 2, 1, 3])
    assert_exact(net.model(y), net.inputs)


FRAMES = {
    "plain": lambda net, x: net.conv(x, 3),
    "padded": lambda net, x: net.conv(x, 3, pads=[1, 1, 2, 0], bias=np.float32([1, 2, 3])),
    "strided": lambda net, x: net.conv(x, 2, (2, 3), strides=[3, 2], dilations=[2, 1], group=2),
    "1-D": lambda net, x: net.conv(net.Reshape(x, [-1, 2, 20]), 3, (3,), pads=[1, 1], strides=[2]),
    "transposed": lambda net, x: net.ConvTranspose(
        x, net.weights(2, 2, 3, 2), strides=[2, 2], pads=[1, 0, 0, 1]
    ),
    "pooled": lambda net, x: net.MaxPool(net.conv(x, 3, (2, 2)), kernel_shape=[2, 2], pads=[1] * 4),
}


@pytest.mark.parametrize("batch", [1, 2])
@pytest.mark.parametrize("name", FRAMES)
def test_a_layer_on_each_frame(name, batch):
    net = Net(batch=batch)
    frames = net.Reshape(net.codes(3, 2, 5, 4, zero=3), [-1, 2, 5, 4])
    y = net.Reshape(net.quant(FRAMES[name](net, frames)), [batch, -1])
    assert_exact(net.model(y), net.inputs)
