"""Products of two activations, and the reductions, broadcasts and constants around them."""

import numpy as np

from tests.compiler.cases.registry import kind


def heads(net, x, order):
    return net.Transpose(net.Reshape(x, [1, x.shape[1], 2, -1]), perm=order)


@kind("two_heads")
def _(net):
    x = net.codes(5, 4)
    q, k, v = (net.quant(net.dense(x, 6)) for _ in "qkv")
    scores = net.MatMul(heads(net, q, [0, 2, 1, 3]), heads(net, k, [0, 2, 3, 1]))
    return net.MatMul(net.quant(scores, signed=0), heads(net, v, [0, 2, 1, 3]))


@kind("product_of_matrices", (3, 4), (4, 5))
@kind("product_with_one_term", (3, 1), (1, 5))
@kind("product_of_stacks", (2, 3, 2, 4), (2, 3, 4, 3))
@kind("product_of_broadcast_stacks", (2, 1, 2, 4), (1, 3, 4, 1))
def _(net, left, right):
    return net.MatMul(net.codes(*left, zero=7), net.codes(*right, scale=0.3, zero=99, signed=0))


@kind("gram_matrix", [0, 2, 1], False)
@kind("gram_matrix_of_pixels", [0, 2, 1], True)
def _(net, order, swapped):
    x = net.Reshape(net.quant(net.conv(net.codes(2, 5, 5), 4)), [1, 4, 9])
    return net.MatMul(*[x, net.Transpose(x, perm=order)][:: -1 if swapped else 1])


@kind("product_with_a_scale_for_each_term")
def _(net):
    x = net.codes(3, 4)
    return net.quant(net.MatMul(net.Mul(x, [0.5, -1.5, 0, 3]), net.Relu(net.codes(4, 2))))


@kind("class_token", 0)
@kind("token_between_parts", 1)
def _(net, place):
    x = net.quant(net.dense(net.codes(3, 2), 4))
    parts = [x, net.Neg(x)][: place + 1]
    parts.insert(place, net.random.normal(size=(1, 2, 4)))
    return net.quant(net.Concat(*parts, axis=1))


@kind("anchors_of_two_levels")
def _(net):
    x = net.codes(2, 4, 4)
    levels = (net.quant(net.conv(x, 6, (size, size)), 0.2) for size in (2, 3))
    y = net.Concat(*(net.Reshape(level, [1, 6, -1]) for level in levels), axis=2)
    bins = net.Transpose(net.Reshape(net.Slice(y, [0], [4], [1]), [1, 2, 2, -1]), perm=[0, 2, 1, 3])
    return net.conv(net.quant(bins, 0.3), 1, (1, 1))


@kind("mask_as_a_factor", "Mul", 1)
@kind("mask_as_a_term", "Add", -8)
def _(net, operator, value):
    x = net.quant(net.dense(net.codes(9, 2), 36), 0.25)
    scores = net.Transpose(net.Reshape(x, [1, 9, 4, 9]), perm=[0, 2, 1, 3])
    return net.node(operator, scores, np.tri(9) * value)


@kind("spread_of_channels", (1, 4, 3, 3), [1])
@kind("spread_of_groups", (1, 2, 2, 3, 3), [2, 3, 4])
@kind("spread_within_groups", (1, 2, 2, 9), [2])
def _(net, shape, axes):
    x = net.Reshape(net.quant(net.conv(net.codes(2, 5, 5), 4), 2**-8, bits=12), list(shape))
    deviation = net.Sub(x, net.quant(net.ReduceMean(x, axes=axes), 2**-8, bits=12))
    return net.Mul(x, net.quant(net.ReduceMean(net.Mul(deviation, deviation), axes=axes)))
