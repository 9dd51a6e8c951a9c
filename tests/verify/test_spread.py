"""What `verify` notes of the values that reach each quantizer."""

import math

import numpy as np
import pytest

from vecq_hw.verify.spread import BINS_INSIDE, BINS_OUTSIDE, Spread


def test_even_values_fill_the_range_and_have_the_error_of_one_step():
    steps, spread = np.random.default_rng(0).uniform(-8, 7, (50, 1000)), Spread()
    spread.add(steps, steps.round(), -8, 7, rectifies=False)
    assert (spread.least, spread.most) == pytest.approx((0, 1), abs=0.01)
    assert spread.error == pytest.approx(1 / 15, rel=0.03)
    assert [n > 0 for n in spread.histogram[BINS_OUTSIDE - 1 : -BINS_OUTSIDE + 1]] == [
        False, *[True] * BINS_INSIDE, False,
    ]  # fmt: skip


@pytest.mark.parametrize("rectifies", [True, False])
def test_values_below_a_relu_are_not_clipped(rectifies):
    steps, spread = np.array([-30.0, 0, 10, 30]), Spread()
    spread.add(steps, steps.clip(0, 15), 0, 15, rectifies=rectifies)
    wanted = math.sqrt(225 / 600) if rectifies else math.sqrt(1125 / 1875)
    assert spread.error == pytest.approx(wanted)
    assert (spread.histogram[0], spread.histogram[-1], spread.most) == (not rectifies, 1, 2)
