"""What all stages have in common."""

from __future__ import annotations

from dataclasses import dataclass, field

from vecq_hw.errors import VecQError
from vecq_hw.hardware.steps import EVERY, Steps
from vecq_hw.hardware.storage import Place
from vecq_hw.hardware.streams import MAX_WORD_BITS, Stream
from vecq_hw.hardware.structure import Structure


@dataclass(eq=False)
class Stage:
    """`name` is a unique identifier; `label` is the model's name of the node, and any text."""

    name: str
    label: str
    inputs: tuple[Stream, ...]
    outputs: tuple[Stream, ...]
    #: Where each of its memories lies, by the names that `structure` gives them.
    places: dict[str, Place] = field(default_factory=dict, kw_only=True)

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @property
    def lanes(self) -> int:
        return (self.outputs or self.inputs)[0].lanes

    @property
    def parallelism(self) -> tuple[int, ...]:
        """Its lanes, or an array's PE and SIMD. Their product is what works at once."""
        return (self.lanes,)

    @property
    def settings(self) -> dict[str, int | str]:
        """The settings of plan.json that lowering has decided, where a folding only asks."""
        return {}

    @property
    def widest_word(self) -> int:
        return max(stream.width for stream in self.inputs + self.outputs)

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

    def timing(self) -> Steps:
        """In which steps it reads and writes. By default, each stream in every step."""
        return Steps.dense(self.cycles, (EVERY,) * len(self.inputs), (EVERY,) * len(self.outputs))

    def structure(self) -> Structure:
        """What it is built from. Every stage has a handshake."""
        return Structure({"handshake": 1})

    def check(self) -> None:
        """Raise a VecQError if no back end can build it."""
        if self.widest_word > MAX_WORD_BITS:
            raise self.refusal(
                f"has a word of {self.widest_word:,} bits, and a stream holds {MAX_WORD_BITS:,}"
            )

    def refusal(self, cause: str, fix: str = "Choose a smaller folding") -> VecQError:
        return VecQError(f"Stage {self.name} ({self.label!r}) {cause}. {fix}.")
