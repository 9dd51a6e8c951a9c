"""What all stages have in common."""

from __future__ import annotations

from dataclasses import dataclass, field

from vecq_hw.hardware.storage import Place
from vecq_hw.hardware.streams import Stream


@dataclass(eq=False)
class Stage:
    """`name` is a unique identifier; `label` is the model's name of the node, and any text."""

    name: str
    label: str
    inputs: tuple[Stream, ...]
    outputs: tuple[Stream, ...]
    #: Where each of its memories lies, by the names that structure.py gives them.
    places: dict[str, Place] = field(default_factory=dict, kw_only=True)

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @property
    def lanes(self) -> int:
        return (self.outputs or self.inputs)[0].lanes

    @property
    def cycles(self) -> int:
        """Steps a frame."""
        return max(stream.beats for stream in self.inputs + self.outputs)

    @property
    def loads(self) -> bool:
        """Whether its constants come over the `weights` port."""
        return False

    @property
    def weight_bits(self) -> int:
        return 0

    @property
    def memory_bits(self) -> int:
        """Weights, tables and buffers, but not FIFOs."""
        return self.weight_bits

    @property
    def pipeline_cycles(self) -> int:
        """An upper bound on the cycles from a step to the beat that it writes."""
        return 2
