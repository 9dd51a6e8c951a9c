"""Goes through a model once, and fits each quantizer to what the ones before it hand on."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from torch import nn

from vecq_hw.conversion.kinds import Kind
from vecq_hw.conversion.model import QuantizedModel
from vecq_hw.conversion.post_training.layer_rounding import LayerToRound, float_moments, pools
from vecq_hw.conversion.post_training.lockstep import lockstep
from vecq_hw.conversion.post_training.matrices import MatrixForm, has_matrix_form
from vecq_hw.conversion.post_training.moments import Moments
from vecq_hw.conversion.post_training.ranges import fit_range
from vecq_hw.conversion.samples import Split
from vecq_hw.conversion.sites import placed_quantizers
from vecq_hw.nn import VecQIdentity, VecQReLU
from vecq_hw.quant.batches import Batch
from vecq_hw.quant.running import run_example


def sweep(
    model: nn.Module,
    twin: nn.Module,
    targets: Mapping[str, LayerToRound],
    data: Split,
    advance: Callable[[], None],
) -> None:
    """Fit all quantizers of `model` in place. `twin` is a copy of it that does not round.

    Each layer gets the weights that best turn its real inputs, with all the errors of earlier
    layers in them, into the float model's outputs. Only the ranges see the held-out samples.
    """
    batches = data.fitting
    in_turn = _round_the_irregular(twin, targets, batches, advance)
    quantizers = placed_quantizers(model) | _inside_steps(model)
    pooled = pools(twin, batches[0])
    with (
        lockstep(model, [*in_turn, *quantizers], batches + data.held_out) as real,
        lockstep(twin, in_turn, batches) as exact,
    ):
        left = set(in_turn)
        while name := next((pause.layer for pause in real.pauses if pause), None):
            here, there = real.waiting_at(name), exact.waiting_at(name)
            if name in quantizers:
                module = quantizers[name]
                operands = (pair for i in here for pair in enumerate(real.inputs(i)))
                fit_range(module.quantizer, (module.bounded(x, k) for k, x in operands), len(here))
            elif name in left:
                left.remove(name)
                moments = Moments(MatrixForm(targets[name].layer.module), len(batches), pooled)
                for i in (i for i in here if i < len(batches)):
                    x = real.inputs(i)[0]
                    partner = exact.inputs(i)[0] if i in there else None
                    alike = partner is not None and partner.shape == x.shape
                    moments.add(x, partner if alike else None)
                targets[name].store(targets[name].solve(moments))
                advance()
            real.advance(here)
            exact.advance(there)
    for name in left:
        targets[name].store(targets[name].solve(None))
        advance()


def _inside_steps(model: nn.Module) -> dict[str, Any]:
    """The quantizers with a measured range in the layers that rules have put in."""
    nodes = model.program.graph.nodes if isinstance(model, QuantizedModel) else ()
    paths = [str(node.target) for node in nodes if node.meta["kind"] is Kind.STEP]
    parts = (
        part for path in paths for part in model.get_submodule(path).named_modules(prefix=path)
    )
    return {name: part for name, part in parts if isinstance(part, VecQIdentity | VecQReLU)}


def _round_the_irregular(
    twin: nn.Module,
    targets: Mapping[str, LayerToRound],
    batches: Sequence[Batch],
    advance: Callable[[], None],
) -> list[str]:
    """Round tables, and weights that are not used exactly once. Returns all other layers."""
    holders = collections.defaultdict(list)
    for name, target in targets.items():
        holders[target.layer.weight].append(name)
    calls = _call_counts(twin, targets, batches[0])
    regular, measured, unmeasured = [], [], []
    for names in holders.values():
        layers = [targets[name].layer for name in names]
        kinds = {
            (type(x.module), x.bits, x.quantizer.channel_dim, x.quantizer.zero_level)
            for x in layers
        }
        if len(kinds) > 1 or not has_matrix_form(layers[0].module):
            unmeasured += names
        elif len(names) == 1 and calls[names[0]] == 1:
            regular += names
        else:
            measured.append(names)
    for name in unmeasured:
        targets[name].store(targets[name].solve(None), keep_weights=True)
        advance()
    moments = float_moments(twin, measured, batches)
    for names in measured:
        solution = dataclasses.replace(targets[names[0]], shared=True).solve(moments[names[0]])
        for name in names:
            targets[name].store(solution)
            advance()
    return regular


def _call_counts(model: nn.Module, names: Iterable[str], batch: Batch) -> collections.Counter[str]:
    counts: collections.Counter[str] = collections.Counter()
    with contextlib.ExitStack() as stack:
        for name in names:
            layer = model.get_submodule(name)
            stack.enter_context(
                layer.register_forward_pre_hook(lambda *_, name=name: counts.update([name]))
            )
        run_example(model, batch)
    return counts
