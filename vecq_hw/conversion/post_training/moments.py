"""The second moments of a layer's inputs, and the least-squares problem that they pose."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from vecq_hw.conversion.post_training.matrices import MatrixForm

#: Rows are sampled: enough for the columns, and more while that is cheap.
_LEAST_ROWS = 2**12
_ROWS_PER_COLUMN = 24
_CHEAP_VALUES = 2**23
_DAMPING = 0.003
#: With few rows for each column, the measured correlations are mostly chance.
_DAMPING_PER_COLUMN = 0.3
#: How much more an error counts if it is the same all over a sample, so that pooling keeps it.
_POOLED_WEIGHT = 10


class Problem(NamedTuple):
    """Find weights w that make (w - target) H (w - target) small, in every group and output."""

    #: H, as [groups, columns, columns].
    metric: Tensor
    #: The best weights if none had to be rounded, as [groups, outputs, columns].
    target: Tensor


class Moments:
    """Running sums over a layer's real inputs, and over how far they are from the float model's."""

    def __init__(self, form: MatrixForm, batches: int, pooled: bool = False) -> None:
        """`pooled` is for a model that sums each sample up in a few outputs."""
        self._pooled = pooled and form.is_convolution
        self._sample_means: list[tuple[Tensor, Tensor]] = []
        self.form, self.weights = form, form.matrix(form.layer.weight.detach())
        groups, outputs, columns = self.weights.shape
        rows = max(_LEAST_ROWS, _ROWS_PER_COLUMN * columns, _CHEAP_VALUES // (groups * columns))
        self._limit, self.count = -(-rows // batches), 0
        self._origin: Tensor | None = None
        self._sum = self.weights.new_zeros(groups, 1, columns)
        self._products = self.weights.new_zeros(groups, columns, columns)
        self._gap_sum = self.weights.new_zeros(groups, 1, outputs)
        self._gap_products = self.weights.new_zeros(groups, columns, outputs)

    def add(self, x: Tensor, exact: Tensor | None = None) -> None:
        """`x` is a batch of inputs, and `exact` what the float model has in its place."""
        rows = self.form.rows(x, self._limit, self.count)
        if self._origin is None:
            # Sums around a point near the mean keep their digits.
            self._origin = rows.mean(1, keepdim=True)
        moved = rows - self._origin
        self._sum += moved.sum(1, keepdim=True)
        self._products.baddbmm_(moved.mT, moved)
        if exact is not None:
            gaps = (self.form.rows(exact, self._limit, self.count) - rows) @ self.weights.mT
            self._gap_sum += gaps.sum(1, keepdim=True)
            self._gap_products.baddbmm_(moved.mT, gaps)
        self.count += rows.shape[1]
        if self._pooled:
            means = self.form.mean_rows(x)
            wanted = means if exact is None else self.form.mean_rows(exact)
            self._sample_means.append((means, (wanted - means) @ self.weights.mT))

    @property
    def is_finite(self) -> bool:
        return bool(self._products.isfinite().all() and self._gap_products.isfinite().all())

    def problem(self, centred: bool) -> Problem:
        """`centred` is for a layer whose bias will take up the mean error."""
        moved, gap = self._sum / self.count, self._gap_sum / self.count
        metric = (self._products / self.count - moved.mT * moved).double()
        cross = (self._gap_products / self.count - moved.mT * gap).double()
        spread = metric.diagonal(dim1=1, dim2=2).clamp_min(0)
        mean = self._mean().double()
        if not centred:
            metric, cross = metric + mean.mT * mean, cross + mean.mT * gap
        if self._sample_means:
            means, gaps = (torch.cat(x, 1).double() for x in zip(*self._sample_means, strict=True))
            means -= means.mean(1, keepdim=True)
            # The weight falls where there are few samples for each column.
            weighted = means.mT * (_POOLED_WEIGHT / (means.shape[1] + self.form.columns))
            metric, cross = metric + weighted @ means, cross + weighted @ gaps
        # An input that the samples left constant may still vary on others.
        share = _DAMPING + _DAMPING_PER_COLUMN * self.form.columns / self.count
        damping = share * (spread + spread.mean(1, keepdim=True)) / 2
        floor = 1e-6 * (spread + mean[:, 0].square()).mean(1, keepdim=True)
        metric.diagonal(dim1=1, dim2=2).add_(damping + torch.where(floor > 0, floor, 1.0))
        change = torch.cholesky_solve(cross, torch.linalg.cholesky(metric)).mT
        return Problem(metric, self.weights + change.to(self.weights))

    def mean_error(self, rounded: Tensor) -> Tensor:
        """What each output's bias must gain when the layer has the matrix `rounded`."""
        lost = (self.weights - rounded).double() @ self._mean().double().mT
        return self.form.by_output(lost[..., 0] + self._gap_sum[:, 0] / self.count)

    def _mean(self) -> Tensor:
        assert self._origin is not None
        return self._origin + self._sum / self.count
