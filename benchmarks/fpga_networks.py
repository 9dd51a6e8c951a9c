"""Published networks as integer graphs with seeded random weights, for the FPGA benchmarks.

Cycles and resources depend on a network's shape and bit widths, and hardly on its training.
"""

import numpy as np

from tests.op_cases import conv, ones
from vecq_hw import ir


class Network:
    """Layers in a row. Each requantizer spreads typical sums over its levels."""

    def __init__(self, side, weight_bits, act_bits):
        self.builder, self.random = ir.Builder(), np.random.default_rng(0)
        self.weight_bits, self.top = weight_bits, (1 << act_bits) - 1
        self.x = self.builder.input((side, side, 3), 0, 255)

    def add(self, op, *others):
        name = f"{type(op).__name__.lower()}{len(self.builder.nodes)}"
        self.x = self.builder.add(name, op, self.x, *others)
        return self.x

    def conv(self, channels, kernel=1, stride=1, groups=1, pad=True, activation=True):
        window = {"kernel": (kernel,) * 2, "stride": (stride,) * 2}
        window["padding"] = (kernel // 2 * pad,) * 4
        x, op = self.x, conv(self.random, self.x, channels, self.weight_bits, groups, **window)
        self.add(op)
        if activation:
            rows = op.weights.values.reshape(channels, -1)
            self.requantize(rows.sum(1) * x.hi / 2, np.linalg.norm(rows, axis=1) * x.hi / 3)
        return self.x

    def requantize(self, mean, deviation, shift=20):
        gain = (self.top + 1) / (3 * deviation) * 2.0**shift
        gain = (gain * self.random.uniform(0.8, 1.25, self.x.channels)).astype(np.int64)
        addend = ((self.top + 1) / 2 * 2.0**shift - gain * mean).astype(np.int64)
        return self.add(ir.Rescale(gain, addend, shift, 0, self.top))

    def join(self, skip):
        self.add(ir.Add(ones(skip), ones(skip)), skip)
        return self.requantize(self.top, self.top / 2)

    def max_pool(self, kernel, pad=0):
        return self.add(ir.Pool("max", ir.Window((kernel,) * 2, (2, 2), padding=(pad,) * 4)))

    def classify(self, classes):
        pixels = self.x.pixels
        if pixels > 1:
            self.add(ir.Pool("sum", ir.Window(self.x.shape[:2])))
            self.requantize(pixels * self.top / 2, pixels * self.top / 6)
        return self.builder.finish(self.conv(classes, activation=False))


def cnv(weight_bits, act_bits):
    """FINN's CIFAR-10 network: 64C3-64C3-MP2-128C3-128C3-MP2-256C3-256C3-512FC-512FC-10."""
    net = Network(32, weight_bits, act_bits)
    for channels in (64, 128, 256):
        net.conv(channels, 3, pad=False)
        net.conv(channels, 3, pad=False)
        if channels < 256:
            net.max_pool(2)
    net.conv(512)
    net.conv(512)
    return net.classify(10)


def mobilenet_v1(weight_bits, act_bits):
    net = Network(224, weight_bits, act_bits)
    net.conv(32, 3, 2)
    stages = [(64, 1), (128, 2), (128, 1), (256, 2), (256, 1), (512, 2), *[(512, 1)] * 5]
    for channels, stride in [*stages, (1024, 2), (1024, 1)]:
        net.conv(net.x.channels, 3, stride, groups=net.x.channels)
        net.conv(channels)
    return net.classify(1000)


def separable_block(weight_bits, act_bits):
    """A stem and one block in the manner of MobileNetV1, small enough to synthesize in a minute."""
    net = Network(14, weight_bits, act_bits)
    net.conv(128, 3, 2)
    net.conv(128, 3, groups=128)
    net.conv(512)
    return net.classify(200)


def mobilenet_v2(weight_bits, act_bits):
    net = Network(224, weight_bits, act_bits)
    net.conv(32, 3, 2)
    stages = [(1, 16, 1, 1), (6, 24, 2, 2), (6, 32, 3, 2), (6, 64, 4, 2), (6, 96, 3, 1)]
    for expansion, channels, blocks, stride in [*stages, (6, 160, 3, 2), (6, 320, 1, 1)]:
        for block in range(blocks):
            skip = net.x
            if expansion > 1:
                net.conv(expansion * skip.channels)
            net.conv(net.x.channels, 3, 1 if block else stride, groups=net.x.channels)
            net.conv(channels)
            if block:
                net.join(skip)
    net.conv(1280)
    return net.classify(1000)


def resnet18(weight_bits, act_bits):
    net = Network(224, weight_bits, act_bits)
    net.conv(64, 7, 2)
    net.max_pool(3, pad=1)
    for channels in (64, 64, 128, 128, 256, 256, 512, 512):
        x = skip = net.x
        stride = channels // x.channels
        if stride > 1:
            skip, net.x = net.conv(channels, 1, stride), x
        net.conv(channels, 3, stride)
        net.conv(channels, 3)
        net.join(skip)
    return net.classify(1000)
