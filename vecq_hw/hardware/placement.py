"""Puts each memory of a design in LUTs, block RAM or UltraRAM, by what the part has left."""

from __future__ import annotations

from dataclasses import dataclass

from vecq_hw.hardware import resources, storage, structure
from vecq_hw.hardware.families import AMD, FAMILIES, Family
from vecq_hw.hardware.parts import Part
from vecq_hw.hardware.resources import Resources
from vecq_hw.hardware.stages import Design, Stage
from vecq_hw.hardware.storage import Place
from vecq_hw.hardware.streams import Stream

#: The shares of a part to fill. The other LUTs are for the DMA, and let the design route.
_LUT_FILL, _DSP_FILL = 0.7, 0.9
#: For the buffers of AMD's AXI DMA and of the interconnect.
_DMA_BRAMS = 5


def family_of(part: Part | None) -> Family:
    return FAMILIES[part.family] if part else AMD


def is_directed(part: Part | None) -> bool:
    """Whether the plan tells the synthesizer where memories go, or foresees what it will do."""
    return part is not None and family_of(part).is_amd


def room_in(part: Part) -> Resources:
    """What a design may take."""
    brams = max(0, part.brams - _DMA_BRAMS * family_of(part).is_amd)
    return Resources(_LUT_FILL * part.luts, int(_DSP_FILL * part.dsps), brams, part.urams)


@dataclass
class _Choice:
    """A memory of `owner` or of a FIFO that it writes, and what it takes in each place."""

    owner: Stage
    holder: Stage | Stream
    role: str
    options: dict[Place, Resources]
    place: Place

    @property
    def used(self) -> Resources:
        return self.options[self.place]


def place_memories(design: Design, part: Part | None) -> dict[Stage, Resources]:
    """Set the `places` of all stages and streams. Gives what each stage takes with its FIFOs."""
    family, ultra = family_of(part), bool(part and part.urams)
    used, choices = dict.fromkeys(design.walk(), Resources()), []
    for stage in used:
        holders: dict[Stage | Stream, structure.Structure] = {stage: stage.structure()}
        holders.update((y, structure.of_fifo(y)) for y in stage.outputs)
        for holder, built in holders.items():
            used[stage] += resources.of_logic(built, family)
            for role, memory in built.memories.items():
                usages = storage.usages(memory, family, ultra)
                options = {usage.place: resources.of_usage(usage, family) for usage in usages}
                usual = storage.by_tools(memory, family).place
                choices.append(_Choice(stage, holder, role, options, usual))
    if part and is_directed(part):
        _relieve(choices, sum(used.values(), Resources()), room_in(part))
    for choice in choices:
        choice.holder.places[choice.role] = choice.place._replace(directed=is_directed(part))
        used[choice.owner] += choice.used
    return used


def _relieve(choices: list[_Choice], logic: Resources, room: Resources) -> None:
    """Move memories out of whatever is short, first those that gain most for what they take."""

    def move(short: str, kind: str, unit: str) -> None:
        total = sum((choice.used for choice in choices), logic)
        over, left = (getattr(total, key) - getattr(room, key) for key in (short, unit))
        offers = []
        for choice in choices:
            for place, there in choice.options.items():
                gain = getattr(choice.used, short) - getattr(there, short)
                price = getattr(there, unit) - getattr(choice.used, unit)
                if place.kind == kind and gain > 0:
                    offers.append((price / gain, gain, price, choice, place))
        for _, gain, price, choice, place in sorted(offers, key=lambda offer: offer[0]):
            if over > 0 and left + price <= 0:
                choice.place, over, left = place, over - gain, left + price

    move("brams", "ultra", "urams")
    move("luts", "block", "brams")
    move("luts", "ultra", "urams")
    move("brams", "lut", "luts")
