"""The convex hull of the points (k, floor((p k + r) / q)), without listing the points."""

from __future__ import annotations

from collections.abc import Iterator


def hull_corners(p: int, r: int, q: int, count: int) -> set[int]:
    """Some k below `count`, O(log count) in all, among which are all corners of the hull.

    A corner is closer to the line from above or from below than all points on one side of it.
    """
    last = count - 1
    corners = {0, last}
    for step, start in ((p, r), (-p, -r - 1)):
        corners.update(_record_lows(step, start, q, last))
        corners.update(last - k for k in _record_lows(-step, start + step * last, q, last))
    return corners


def _record_lows(p: int, r: int, q: int, last: int) -> Iterator[int]:
    """Where `(p k + r) % q` is lower than ever before; of an evenly spaced run, only its end.

    Euclid's algorithm keeps the shortest strides of k that lower and raise that remainder.
    """
    k, remainder = 0, r % q
    down, drop, up, rise = 0, q, 1, p % q
    while remainder:
        while drop > remainder:
            if not rise or k + down > last:
                return
            if drop > rise:
                times = min((drop - 1) // rise, -((remainder - drop) // rise))
                down, drop = down + times * up, drop - times * rise
            else:
                up, rise = up + rise // drop * down, rise % drop
        times = min(remainder // drop, (last - k) // down)
        if not times:
            return
        k, remainder = k + times * down, remainder - times * drop
        yield k
