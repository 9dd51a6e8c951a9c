"""Runs a model on many batches at once, pausing each run before chosen layers.

A layer can so be fitted to all that it will read, and every layer still runs only once on each
batch. The runs are coroutines, so this works on any `forward`, traced or not.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from greenlet import greenlet
from torch import Tensor, nn

from vecq_hw.quant.batches import Batch


class Pause(NamedTuple):
    layer: str
    inputs: tuple[Tensor, ...]


class Lockstep:
    """`pauses` has where each batch's run stands, or None once it has ended."""

    def __init__(self, model: nn.Module, batches: Sequence[Batch]) -> None:
        self._runs = [greenlet(functools.partial(_run, model, batch)) for batch in batches]
        self.pauses: list[Pause | None] = [None] * len(batches)

    def waiting_at(self, layer: str) -> list[int]:
        return [i for i, pause in enumerate(self.pauses) if pause and pause.layer == layer]

    def inputs(self, index: int) -> tuple[Tensor, ...]:
        pause = self.pauses[index]
        assert pause is not None
        return pause.inputs

    def advance(self, indices: Iterable[int]) -> None:
        for index in indices:
            self.pauses[index] = None
            self.pauses[index] = self._runs[index].switch()

    def close(self) -> None:
        for run in self._runs:
            if run:
                run.throw()


@contextlib.contextmanager
def lockstep(
    model: nn.Module, layers: Iterable[str], batches: Sequence[Batch]
) -> Iterator[Lockstep]:
    """Every run, paused before the first of `layers` that it calls."""
    caller = greenlet.getcurrent()

    def pause(
        name: str, module: nn.Module, args: tuple[Tensor, ...], kwargs: dict[str, Any]
    ) -> None:
        if greenlet.getcurrent() is not caller:
            caller.switch(Pause(name, args or tuple(kwargs.values())))

    with contextlib.ExitStack() as stack:
        for name in layers:
            hook = functools.partial(pause, name)
            stack.enter_context(
                model.get_submodule(name).register_forward_pre_hook(hook, with_kwargs=True)
            )
        runs = stack.enter_context(contextlib.closing(Lockstep(model, batches)))
        runs.advance(range(len(batches)))
        yield runs


def _run(model: nn.Module, batch: Batch) -> None:
    model(*(x.clone() for x in batch))
