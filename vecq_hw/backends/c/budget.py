"""Whether generated C fits a microcontroller's RAM and flash, and which layer is at fault."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.backends.c.memory import LayerMemory, footprint_of, layers_of
from vecq_hw.backends.c.model import Model
from vecq_hw.errors import VecQError

#: Allowances for what depends on the compiler, from GCC 12 on the Cortex-M cores and RV32.
_STACK_BYTES = 1536
_SHARED_CODE_BYTES, _DRIVER_BYTES, _LAYER_BYTES = 3072, 4608, 280
#: For each kind of convolution, and for any other kernel.
_TILED_BYTES = {"FOUR_PIXELS": 2048, "ONE_PIXEL": 2048}
_CODE_BYTES, _OTHER_CODE_BYTES = _TILED_BYTES | {"DEPTHWISE": 3072}, 1536


@dataclass(frozen=True)
class Fit:
    """One memory of a model that fits it."""

    budget: int
    #: Exactly what the arena, inputs and outputs take of RAM, or the constants of flash.
    needed: int
    #: An estimate of the stack, or of the code.
    allowance: int
    #: The layer that takes most.
    largest_layer: str | None
    #: Set if the allowance does not fit too.
    warning: str | None


def parse_bytes(text: str, option: str) -> int:
    """A size such as 65536, 64K, 64KB, 64KiB or 1.5M. K is 1,024, as in data sheets."""
    match = re.fullmatch(r"(\d[\d_]{0,15}(?:\.\d+)?) ?(?:([kmg])i?)?b?", text.strip(), re.I | re.A)
    unit = 1024 ** " kmg".index((match[2] or " ").lower()) if match else 0
    size = int(float(match[1].replace("_", "")) * unit) if match else 0
    if size < 1:
        raise VecQError(f"{option} takes a number of bytes such as 65536, 64K or 1M, not {text!r}.")
    return size


def check_fit(graph: ir.Graph, ram: int | None = None, flash: int | None = None) -> dict[str, Fit]:
    """How the model fits each budget that is given, under the keys "ram" and "flash".

    Raises a VecQError that names the layers at fault if it exceeds either.
    """
    model = Model(graph)
    total, layers = footprint_of(model), layers_of(model)
    fits, faults = {}, []
    if ram is not None:
        needed = total.arena_bytes + total.io_bytes
        largest = max(layers, key=lambda layer: layer.live_bytes, default=None)
        fits["ram"] = _fit("RAM", "stack", ram, needed, _STACK_BYTES, largest)
        if needed > ram:
            faults.append(_ram_fault(layers, ram, needed, total.io_bytes))
    if flash is not None:
        needed = total.weight_bytes + total.constant_bytes
        largest = max(layers, key=_flash, default=None)
        fits["flash"] = _fit("flash", "code", flash, needed, _code_bytes(model), largest)
        if needed > flash:
            faults.append(_flash_fault(layers, flash, needed))
    if faults:
        raise VecQError(" ".join(["The model does not fit.", *faults]))
    return fits


def _fit(
    memory: str, rest: str, budget: int, needed: int, allowance: int, largest: LayerMemory | None
) -> Fit:
    warning = None
    if needed + allowance > budget:
        warning = (
            f"The model leaves {budget - needed:,} bytes of {memory} for its {rest}, which can"
            f" take up to about {allowance:,}. The project's make target for your core measures it."
        )
    return Fit(budget, needed, allowance, largest.name if largest else None, warning)


def _ram_fault(layers: Sequence[LayerMemory], ram: int, needed: int, io_bytes: int) -> str:
    text = f"It needs {needed:,} bytes of RAM, {needed - ram:,} more than the {ram:,} given."
    if io_bytes > ram or not layers:
        text += f" Its inputs and outputs alone take {io_bytes:,}."
    if not layers:
        return f"{text} Export it for a smaller input."
    worst, *rest = sorted(layers, key=lambda layer: -layer.live_bytes)
    text += (
        f" The peak is at layer {worst.name!r}: {worst.live_bytes - worst.scratch_bytes:,} bytes of"
        f" activations and {worst.scratch_bytes:,} of scratch, beside {io_bytes:,} for the model's"
        " inputs and outputs."
    )
    if over := [repr(layer.name) for layer in rest if layer.live_bytes + io_bytes > ram]:
        more = f" and {len(over) - 3} more" if len(over) > 3 else ""
        text += f" Also too large: {', '.join(over[:3])}{more}."
    return (
        f"{text} Quantize the activations there to 4 bits or fewer, which are kept packed, or use"
        " fewer channels or a smaller input."
    )


def _flash_fault(layers: Sequence[LayerMemory], flash: int, needed: int) -> str:
    worst = max(layers, key=_flash)
    cure = "weights" if worst.weight_bytes >= worst.constant_bytes else "output"
    return (
        f"It needs {needed:,} bytes of flash before any code, {needed - flash:,} more than the"
        f" {flash:,} given. Layer {worst.name!r} takes most: {worst.weight_bytes:,} bytes of"
        f" weights and {worst.constant_bytes:,} of other constants. Quantize its {cure} to fewer"
        " bits, or make it smaller."
    )


def _flash(layer: LayerMemory) -> int:
    return layer.weight_bytes + layer.constant_bytes


def _code_bytes(model: Model) -> int:
    layers = model.layers.values()
    kernels = {
        (layer.struct["form"].name, layer.struct["lanes"])
        if layer.kernel == "conv"
        else (layer.function, 0)
        for layer in layers
    }
    code = sum(_CODE_BYTES.get(name, _OTHER_CODE_BYTES) for name, _ in kernels)
    driver = _DRIVER_BYTES * any(name in _TILED_BYTES for name, _ in kernels)
    return _SHARED_CODE_BYTES + driver + code + _LAYER_BYTES * len(layers)
