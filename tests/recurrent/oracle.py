"""An LSTM and a GRU in Python integers, written from the formats in docs/recurrent.md."""

import math
from fractions import Fraction

import numpy as np


def nearest(value, bits):
    """The signed code nearest to `value`, with ties to even."""
    return max(-(2 ** (bits - 1)), min(2 ** (bits - 1) - 1, round(value)))


class Codes:
    def __init__(self, bits):
        self.bits = bits
        self.one, self.top, self.product_one = 2 ** (bits - 1), 2**bits - 1, 2 ** (bits - 2)

    def product(self, values):
        return np.array([nearest(value * self.product_one, self.bits + 3) for value in values])

    def sigmoid(self, code):
        # The file holds a gate's scale as a float32, which decides sigmoid(0).
        scale = float(np.float32(1 / self.top))
        return round(1 / (1 + math.exp(-code / self.product_one)) / scale)

    def tanh(self, value):
        return nearest(math.tanh(value) * self.one, self.bits)


def integer_lstm(x, weights, bias, recurrent, bits):
    """The codes of h after each step of `x` (steps, features), and the last codes of c."""
    q, width = Codes(bits), recurrent.shape[1]
    h, c, steps = [0] * width, [0] * width, []
    for row in x:
        sums = q.product(weights @ row + bias) + q.product(recurrent @ np.array(h) / q.one)
        for unit, (i, f, g, o) in enumerate(sums.reshape(4, width).T.tolist()):
            total = q.sigmoid(f) * c[unit] + q.sigmoid(i) * q.tanh(g / q.product_one)
            c[unit] = nearest(Fraction(total, q.top), bits + 4)
            h[unit] = nearest(Fraction(q.sigmoid(o) * q.tanh(c[unit] / q.one), q.top), bits)
        steps.append(list(h))
    return np.array(steps), np.array(c)


def integer_gru(x, weights, bias, recurrent, recurrent_bias, bits):
    """The codes of h after each step of `x` (steps, features)."""
    q, width = Codes(bits), recurrent.shape[1]
    h, steps = [0] * width, []
    for row in x:
        new = q.product(weights @ row + bias).reshape(3, width).T.tolist()
        old = q.product(recurrent @ np.array(h) / q.one + recurrent_bias).reshape(3, width).T
        for unit, (a, b) in enumerate(zip(new, old.tolist(), strict=True)):
            r, z = q.sigmoid(a[0] + b[0]), q.sigmoid(a[1] + b[1])
            n = q.tanh((a[2] + round(Fraction(r * b[2], q.top))) / q.product_one)
            h[unit] = round(Fraction((q.top - z) * n + z * h[unit], q.top))
        steps.append(list(h))
    return np.array(steps)
