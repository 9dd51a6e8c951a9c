"""What a generated project says of its model's data: names of classes and features, and the input.

All names are users' text. Each function here quotes them for one language.
"""

from __future__ import annotations

import json
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from vecq_hw import ir
from vecq_hw.data.description import DataDescription

_PLAIN_IN_C = frozenset(range(0x20, 0x7F)) - frozenset(b'"\\?*')
_HEADINGS = {
    "class": "The classes of the first output, by number",
    "target": "The quantities that the first output estimates, in order",
    "feature": "The features of the first input, in the order of the model's floats",
}
_LAYOUTS = {
    "channels_first": "channels, height, width",
    "channels_last": "height, width, channels",
}


@dataclass(frozen=True)
class Meaning:
    description: DataDescription
    #: The project's name.
    name: str

    @classmethod
    def of(cls, graph: ir.Graph, name: str) -> Meaning:
        return cls(DataDescription.of(graph), name)

    @property
    def lists(self) -> dict[str, Sequence[str]]:
        it = self.description
        targets = it.label_columns if it.regression else ()
        lists = {"class": it.classes, "target": targets, "feature": it.features}
        return {kind: names for kind, names in lists.items() if names}

    @property
    def sentences(self) -> list[str]:
        """About the first input. They hold no text of the user's."""
        it, found = self.description, []
        if it.layout:
            found.append(f"The model takes an image as ({_LAYOUTS[it.layout]}).")
        if it.pixel_range:
            found.append("Black is {:.9g} and white is {:.9g}.".format(*it.pixel_range))
        if it.image_size:
            size = f"{it.image_size} x {it.image_size}"
            found.append(f"Scale an image to cover {size} pixels, and crop it to that.")
        if it.vocabulary:
            found.append(
                f"The model takes the last {it.vocabulary.length} words of a text in lower case, "
                "padded at the start. Token 0 pads, token 1 is any unknown word, and the words in "
                f"{self.name}_data.json follow from 2."
            )
        return found

    @property
    def files(self) -> dict[str, str]:
        """The whole description, for host programs in any language."""
        known = self.lists or self.sentences
        return {f"{self.name}_data.json": self.description.to_json() + "\n"} if known else {}

    @property
    def c_macros(self) -> str:
        """For a C or C++ header. A macro takes no flash unless it is used."""
        prefix, blocks = self.name.upper(), []
        if self.sentences:
            lines = ["/* " + "\n * ".join(textwrap.wrap(" ".join(self.sentences), 94)) + " */"]
            for end, value in zip(
                ("BLACK", "WHITE"), self.description.pixel_range or (), strict=False
            ):
                lines.append(f"#define {prefix}_PIXEL_{end} ((float){value!r})")
            blocks.append("\n".join(lines))
        for kind, names in self.lists.items():
            macro = f"#define {prefix}_{kind.upper()}"
            rows = "".join(f"    {_c_string(name)}, \\\n" for name in names)
            head = f"/* {_HEADINGS[kind]}, in UTF-8. */\n{macro}_COUNT {len(names)}\n"
            blocks.append(f"{head}{macro}_NAMES {{ \\\n{rows}}}")
        return "".join(f"{block}\n\n" for block in blocks)

    @property
    def python_constants(self) -> str:
        lines = [f"# {line}" for line in textwrap.wrap(" ".join(self.sentences), 98)]
        if self.description.pixel_range:
            lines.append(f"PIXEL_RANGE = {self.description.pixel_range!r}")
        for kind, names in self.lists.items():
            lines += [f"# {_HEADINGS[kind]}.", f"{kind.upper()}_NAMES = ["]
            lines += [*(f"    {name!a}," for name in names), "]"]
        return "".join(f"{line}\n" for line in lines)

    @property
    def markdown(self) -> str:
        """A README's last section. In an indented block, and on one line, a name is only text."""
        if not self.files:
            return ""
        stored = f"`{self.name}_data.json` holds all of this for programs."
        blocks = ["## The model's data", textwrap.fill(" ".join([*self.sentences, stored]), 100)]
        for kind, names in self.lists.items():
            quoted = (json.dumps(name, ensure_ascii=not name.isprintable()) for name in names)
            blocks += [
                f"{_HEADINGS[kind]}:",
                "\n".join(f"    {i}: {q}" for i, q in enumerate(quoted)),
            ]
        return "".join(f"\n{block}\n" for block in blocks)


def _c_string(text: str) -> str:
    """Octal escapes end after three digits, so they cannot run into the next character."""
    data = text.encode(errors="backslashreplace")
    return '"' + "".join(chr(b) if b in _PLAIN_IN_C else f"\\{b:03o}" for b in data) + '"'
