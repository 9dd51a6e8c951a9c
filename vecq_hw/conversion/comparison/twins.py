"""Builds the float model again in the quantized model's form, and compares their layers."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import torch
from brevitas.nn.mixin.parameter import QuantWeightMixin
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from vecq_hw.conversion.comparison.errors import Gap
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.equalization import undo_gains
from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.conversion.replacement import is_bare_layer, rule_for
from vecq_hw.conversion.sites import unrounded_copy
from vecq_hw.nn.equalizer import Equalizer
from vecq_hw.nn.recurrent import Recurrent
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.running import output_tensors, run_example


def original_twin(model: nn.Module, qmodel: nn.Module, sample: Batch) -> nn.Module | None:
    """`qmodel` without rounding and with `model`'s weights. None if it has other layers."""
    twin = unrounded_copy(qmodel)
    state = twin.state_dict()
    prefix = (
        "layer."
        if is_bare_layer(model) and isinstance(qmodel, nn.Sequential | QuantizedModel)
        else ""
    )
    given = {prefix + key: x for key, x in model.state_dict().items()}
    if any(key not in state or state[key].shape != x.shape for key, x in given.items()):
        return None
    known = {p for name, p in twin.named_parameters(remove_duplicate=False) if name in given}
    if isinstance(twin, QuantizedModel) and not known.issuperset(twin.parameters()):
        return None  # Weights that `quantize` made from buffers or constants.
    twin.load_state_dict(state | given, strict=False)
    if any(isinstance(m, Equalizer) and m.is_set for m in twin.modules()):
        assert isinstance(twin, QuantizedModel)
        undo_gains(twin, sample)
    return twin


def layer_errors(twin: nn.Module, qmodel: nn.Module, batches: Sequence[Batch]) -> dict[str, float]:
    """The relative error of each weight layer's result, in the order of their calls."""
    gaps: dict[str, Gap] = {}
    for batch in batches:
        wanted, got = _layer_results(twin, batch), _layer_results(qmodel, batch)
        for (name, a), (other, b) in zip(wanted, got, strict=False):
            if name == other and a.shape == b.shape:
                layer = qmodel.get_submodule(name)
                axis = MatrixForm(layer).channel_axis if has_matrix_form(layer) else -1
                gaps.setdefault(getattr(layer, "known_as", name), Gap(axis)).add(a, b)
    return {name: gap.error for name, gap in gaps.items()}


def _layer_results(model: nn.Module, batch: Batch) -> list[tuple[str, Tensor]]:
    """A BatchNorm's result stands for that of the layer before it, whose bias it may hold."""
    results: list[tuple[str, Tensor]] = []
    places: dict[int, tuple[Tensor, int]] = {}

    def note(name: str, module: nn.Module, args: Any, result: Any) -> None:
        y = next(iter(output_tensors(result).values()))
        places.clear()
        places[id(y)] = y, len(results)
        results.append((name, y.clone()))

    def normalized(norm: nn.Module, args: tuple[Tensor, ...], y: Tensor) -> None:
        if id(args[0]) in places:
            index = places.pop(id(args[0]))[1]
            results[index] = results[index][0], y.clone()

    inner = {
        m for rnn in model.modules() if isinstance(rnn, Recurrent) for m in rnn.cells.modules()
    }
    with contextlib.ExitStack() as stack, torch.no_grad():
        for name, module in model.named_modules():
            if isinstance(module, _BatchNorm):
                stack.enter_context(module.register_forward_hook(normalized))
            elif module not in inner and (
                isinstance(module, QuantWeightMixin | Recurrent) or rule_for(module)
            ):
                stack.enter_context(module.register_forward_hook(functools.partial(note, name)))
        run_example(model, batch)
    return results
