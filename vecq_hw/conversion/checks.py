"""Checks that tracing and rewriting a model leave what it computes unchanged."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.replacement import rule_for
from vecq_hw.conversion.sites import find_sites, switched_off
from vecq_hw.errors import UnsupportedError, VecQError
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.running import evaluating, output_tensors, recorded_outputs

_OUTPUT = "output"
#: What each weight layer returned, in the order of the calls, and then the model's outputs.
Results = list[tuple[str, Tensor]]


def require_same_results(model: nn.Module, root: QuantizedModel, inputs: Batch) -> None:
    """Compare on the example, on a larger batch of other values, and on larger samples.

    If the trace holds only for samples of the example's size, `root` will refuse others.
    """
    if any(x.is_meta for x in inputs):
        return
    for batch in (inputs, _more_samples(inputs)):
        wanted = _results(model, batch)
        if wanted is not None and _first_difference(wanted, _results(root, batch)):
            raise VecQError(
                "The traced model does not compute what the model does"
                + (" at another batch size" if batch is not inputs else "")
                + ". Write x.size(0) for len(x), change no view of a tensor in place, use no "
                "numpy, and remove hooks that change what a layer takes or returns."
            )
    for batch in _larger_samples(inputs):
        wanted = _results(model, batch)
        got = wanted and _results(root, batch)
        if wanted and got and _first_difference(wanted, got):
            root.only_shapes = [tuple(x.shape[1:]) for x in inputs]


def require_independent_samples(root: nn.Module, inputs: Batch) -> None:
    """A device sees one sample at a time, and an export of one sample cannot tell."""
    batch = _more_samples(inputs)
    reordered = tuple(x[[0, 0, 1]] if x.dim() else x for x in batch)
    # The first sample is the same in both batches, and the last of one is the second of the other.
    ours, theirs = (_results(root, x) or [] for x in (batch, reordered))
    for (_, a), (_, b) in zip(ours, theirs, strict=False):
        if a.shape[:1] == (3,) and not _close(a[:2], b[[0, 2]]):
            raise VecQError(
                "The model's result for a sample depends on the other samples of its batch, and a "
                "device sees one at a time. Leave the batch axis alone in means, softmax and "
                "reshapes, and build recurrent and attention layers with batch_first=True. Or pass "
                "trial=False for a model that trains but does not compile."
            )


class RewriteCheck:
    """Notes what a float model computes, to hold its converted form to that."""

    def __init__(self, root: nn.Module, inputs: Batch) -> None:
        self.layers = [name for name, module in root.named_modules() if rule_for(module)]
        batches = [] if any(x.is_meta for x in inputs) else [_more_samples(inputs), inputs]
        noted = ((batch, _results(root, batch, self.layers)) for batch in batches)
        self.noted = next(((batch, wanted) for batch, wanted in noted if wanted), None)
        # A model that is random even in evaluation mode cannot be held to anything.
        if self.noted and _first_difference(
            self.noted[1], _results(root, self.noted[0], self.layers)
        ):
            self.noted = None

    def require_same(self, root: nn.Module) -> None:
        """With its quantizers switched off, `root` must be the float model."""
        if not self.noted:
            return
        batch, wanted = self.noted
        with switched_off(root, find_sites(root)), _declared_signs_ignored(root):
            name = _first_difference(wanted, _results(root, batch, self.layers))
        if name:
            raise UnsupportedError(
                name,
                "with rounding switched off, the converted model differs from the float model here",
                "remove any hook or patched forward from this layer and those just before it, or "
                "write the step with plain torch.nn layers",
            )


@contextlib.contextmanager
def _declared_signs_ignored(root: nn.Module) -> Iterator[None]:
    """`input_signed=False` is a promise about the data, which made-up inputs do not keep."""
    nodes = root.program.graph.nodes if isinstance(root, QuantizedModel) else ()
    with contextlib.ExitStack() as stack:
        for node in nodes:
            if node.meta.get("declared_unsigned"):
                module = root.get_submodule(node.target)
                module = getattr(module, "layer", module)
                stack.enter_context(module.register_forward_hook(lambda _, args, __: args[0]))
        yield


def _more_samples(inputs: Batch) -> Batch:
    """The first sample, and two around it, since an example of zeros shows little."""
    generator = torch.Generator().manual_seed(0)

    def extended(x: Tensor) -> Tensor:
        first = x[:1]
        noise = torch.rand(first.shape, generator=generator).to(first) * x.is_floating_point()
        others = [first + noise, first - noise.flip(-1)] if x.is_floating_point() else [first] * 2
        return torch.cat([first, *others])

    return tuple(extended(x) if x.dim() else x for x in inputs)


def _larger_samples(inputs: Batch) -> Iterator[Batch]:
    """Images of twice the size, and sequences of twice the length: all inputs, and each alone."""
    small = tuple(x[1:2] if x.dim() else x for x in _more_samples(inputs))
    images = tuple(x.repeat(1, 1, *[2] * (x.dim() - 2)) if x.dim() > 2 else x for x in small)
    sequences = tuple(torch.cat([x, x], 1) if x.dim() in (2, 3) else x for x in small)
    for larger in (images, sequences):
        yield larger
        for index in range(len(inputs)) if len(inputs) > 1 else ():
            yield (*small[:index], larger[index], *small[index + 1 :])


def _results(model: nn.Module, inputs: Batch, layers: Any = ()) -> Results | None:
    """None if the model does not take such inputs."""
    with evaluating(model), torch.random.fork_rng([]), recorded_outputs(model, layers) as results:
        try:
            outputs = output_tensors(model(*(x.clone() for x in inputs)))
        except Exception:  # Users' code refuses a shape in any way that it likes.
            return None
    return [*results, *((_OUTPUT, y) for y in outputs.values())]


def _first_difference(wanted: Results, got: Results | None) -> str | None:
    if got is None or len(got) != len(wanted):
        return _OUTPUT
    pairs = zip(wanted, got, strict=True)
    return next((name for (name, a), (_, b) in pairs if not _close(a, b)), None)


def _close(a: Tensor, b: Tensor) -> bool:
    if a.shape != b.shape or not a.numel():
        return a.shape == b.shape
    precision = 8 * torch.finfo(a.dtype).eps if a.is_floating_point() else 0.0
    size = a.double().nan_to_num(posinf=0, neginf=0).abs().max().item()
    return torch.allclose(a.double(), b.double(), atol=max(1e-3, precision) * size, equal_nan=True)
