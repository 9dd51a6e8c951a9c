"""One time step of each kind of cell, and the fixed-point formats that it rounds to.

Each step is written once. Training runs it on tensors, and the export on ONNX values.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from vecq_hw.errors import VecQError
from vecq_hw.nn.fixed_point import FixedPoint

STATE_BITS = range(4, 13)

_T = TypeVar("_T")


class Formats(NamedTuple, Generic[_T]):
    """Something for each format in a cell: its grid, or a function that rounds to it."""

    #: Each of the two matrix products that add up to a gate's input.
    product: _T
    #: A sigmoid. Its denominator is odd, so a gated value never falls on a rounding tie.
    gate: _T
    #: A tanh, and the hidden state.
    hidden: _T
    #: A value that can exceed 1, in the steps of the hidden state.
    cell: _T


def grids(bits: int) -> Formats[FixedPoint]:
    """Both terms of every sum in a cell have one scale, so no addition needs a multiplier."""
    if not isinstance(bits, int) or bits not in STATE_BITS:
        raise VecQError(
            f"state_bits must be a whole number from {STATE_BITS[0]} to {STATE_BITS[-1]}, "
            f"or None for float gates and states, not {bits!r}."
        )
    top = (1 << bits) - 1
    return Formats(
        product=FixedPoint.signed(bits + 3, 16),
        gate=FixedPoint(1 / top, 0, top),
        hidden=FixedPoint.signed(bits, 1),
        cell=FixedPoint.signed(bits + 4, 16),
    )


Roundings = Formats[Callable[[Any], Any]]


def _lstm(q: Roundings, x: Any, fed_back: Any, h: Any, c: Any) -> tuple[Any, ...]:
    i, f, g, o = (x + fed_back).chunk(4, 1)
    i, f, o = (q.gate(z.sigmoid()) for z in (i, f, o))
    g = q.hidden(g.tanh())
    c = q.cell(f * c + i * g)
    return q.hidden(o * q.hidden(c.tanh())), c


def _gru(q: Roundings, x: Any, fed_back: Any, h: Any) -> tuple[Any, ...]:
    (x_r, x_z, x_n), (h_r, h_z, h_n) = x.chunk(3, 1), fed_back.chunk(3, 1)
    r, z = q.gate((x_r + h_r).sigmoid()), q.gate((x_z + h_z).sigmoid())
    n = q.hidden((x_n + q.product(r * h_n)).tanh())
    return (q.hidden(n + q.cell(z * (h - n))),)


def _tanh(q: Roundings, x: Any, fed_back: Any, h: Any) -> tuple[Any, ...]:
    return (q.hidden((x + fed_back).tanh()),)


def _relu(q: Roundings, x: Any, fed_back: Any, h: Any) -> tuple[Any, ...]:
    return (q.cell((x + fed_back).relu()),)


class Equations(NamedTuple):
    """A kind of cell."""

    #: From the roundings, the two rounded matrix products and the states to the next states.
    step: Callable[..., tuple[Any, ...]]
    gates: int
    #: The format of each state. The first is the output, and is what the weights feed back.
    states: tuple[str, ...]
    #: Whether a gate scales the product that is fed back, which must then keep its own bias.
    two_biases: bool = False

    def state_grids(self, bits: int) -> list[FixedPoint]:
        return [getattr(grids(bits), name) for name in self.states]


#: By the `mode` of torch's layers.
EQUATIONS = {
    "LSTM": Equations(_lstm, 4, ("hidden", "cell")),
    "GRU": Equations(_gru, 3, ("hidden",), two_biases=True),
    "RNN_TANH": Equations(_tanh, 1, ("hidden",)),
    "RNN_RELU": Equations(_relu, 1, ("cell",)),
}
