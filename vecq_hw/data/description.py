"""What a model file remembers of its data, so that every command reads users' files alike."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from typing import TYPE_CHECKING, Any, Literal

from vecq_hw.data.scores import Harm, Score, TargetFit
from vecq_hw.data.vocabulary import Vocabulary
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from vecq_hw.ir import Graph

#: Among the metadata of an ONNX model. Releases that do not know the key pass over it.
METADATA_KEY = "vecq_hw.data"
_VERSION = 1

Layout = Literal["channels_first", "channels_last"]
_LAYOUTS = (None, "channels_first", "channels_last")


@dataclass(frozen=True, kw_only=True)
class DataDescription:
    """The meaning of a model's input and of its first output. Every field is optional.

    Args:
        features: The table columns that the input holds, in its own flattened order.
        classes: The name of each class number.
        label_columns: The column of class labels, or one column for each regression target.
        regression: Whether the outputs estimate targets, and are no class scores.
        columns: The training table's whole header. It names the columns of a file without one.
        text_column: The column that holds a text model's texts.
        layout: "channels_first" or "channels_last", if the input is an image.
        pixel_range: What the model takes for black and for white, such as (0, 1). Image files
            and arrays of bytes are scaled to it.
        image_size: Image files are scaled to cover a square of this side, and cropped to it.
        vocabulary: Turns texts into the model's token numbers.
        original: How the float model did before it was quantized.
        quantized: How the quantized model did on the same samples, in torch.
        harms: The error that each quantizer causes in the outputs, for the report.

    Raises:
        VecQError: If a field has the wrong type, or a list holds a name twice.

    Example:
        >>> DataDescription(features=["volts", "rpm"], classes=["fine", "worn"]).classes
        ('fine', 'worn')
    """

    features: Sequence[str] = ()
    classes: Sequence[str] = ()
    label_columns: Sequence[str] = ()
    regression: bool = False
    columns: Sequence[str] = ()
    text_column: str | None = None
    layout: Layout | None = None
    pixel_range: tuple[float, float] | None = None
    image_size: int | None = None
    vocabulary: Vocabulary | None = None
    original: Score | None = None
    quantized: Score | None = None
    harms: tuple[Harm, ...] = ()

    def __post_init__(self) -> None:
        for field in ("features", "classes", "label_columns", "columns"):
            object.__setattr__(self, field, _names(field, getattr(self, field)))
        if self.pixel_range is not None:
            object.__setattr__(self, "pixel_range", _pixel_range(self.pixel_range))
        size = self.image_size
        rules = {
            "regression": (self.regression in (False, not self.classes), "False, with classes"),
            "text_column": (isinstance(self.text_column, str | None), "a name"),
            "layout": (self.layout in _LAYOUTS, "'channels_first' or 'channels_last'"),
            "image_size": (size is None or (isinstance(size, int) and size > 0), "at least 1"),
            "vocabulary": (isinstance(self.vocabulary, Vocabulary | None), "a Vocabulary"),
            "original": (isinstance(self.original, Score | None), "a Score"),
            "quantized": (isinstance(self.quantized, Score | None), "a Score"),
            "harms": (isinstance(self.harms, tuple), "a tuple"),
        }
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise VecQError(f"{name} must be {wanted}, not {getattr(self, name)!r}.")

    @classmethod
    def of(cls, graph: Graph) -> DataDescription:
        """The description in a model's file.

        Args:
            graph: What `compile_qonnx` gave.

        Returns:
            The description, or an empty one if the file has none.

        Raises:
            VecQError: If the file's description is damaged or from a newer release.

        Example:
            >>> classes = DataDescription.of(vecq_hw.compile_qonnx("model.onnx")).classes
        """
        entries = graph.source.model.metadata_props if graph.source else ()
        text = next((entry.value for entry in entries if entry.key == METADATA_KEY), None)
        return cls() if text is None else cls.from_json(text)

    def check_model(self, input_shape: Sequence[int], output_shape: Sequence[int]) -> None:
        """Refuse a model that this cannot describe. The shapes are those of one sample."""
        inputs, outputs = math.prod(input_shape), math.prod(output_shape)
        # One output may be the logit of two classes, and a map has its classes along one axis.
        counts = {outputs, *output_shape, *([2] if 1 in (outputs, *output_shape) else [])}
        problem = None
        if self.features and len(self.features) != inputs:
            problem = f"{len(self.features)} features, and the model takes {inputs} values"
        elif self.vocabulary and self.vocabulary.length != inputs:
            problem = f"texts of {self.vocabulary.length} tokens, and the model takes {inputs}"
        elif self.classes and len(self.classes) not in counts:
            problem = f"{len(self.classes)} classes, and the model gives {outputs} values"
        elif self.regression and len(self.label_columns) not in (0, outputs):
            problem = f"{len(self.label_columns)} targets, and the model gives {outputs} values"
        if problem:
            raise VecQError(f"The data description has {problem}. Make the two agree.")

    def to_json(self) -> str:
        """The text that a model's file stores, which `from_json` reads."""
        return json.dumps({"version": _VERSION, **asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> DataDescription:
        """Read what `to_json` wrote."""
        try:
            content = json.loads(text)
            if content["version"] == _VERSION:
                given = {f.name: content[f.name] for f in fields(cls) if f.name in content}
                if words := given.get("vocabulary"):
                    given["vocabulary"] = Vocabulary(
                        _names("words", words["words"]), int(words["length"])
                    )
                for run in ("original", "quantized"):
                    given[run] = given.get(run) and _score(given[run])
                given["harms"] = tuple(Harm.of(Harm(**x)) for x in given.get("harms", ()))
                return cls(**given)
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError, VecQError) as error:
            raise VecQError(
                f"The model's data description is damaged ({error}). Export the model again."
            ) from None
        raise VecQError("The model's data description is from a newer vecq-hw. Upgrade to read it.")


def _names(field: str, given: Any) -> tuple[str, ...]:
    if isinstance(given, str) or not hasattr(given, "__iter__"):
        raise VecQError(f"{field} must be a list of names, not {given!r}.")
    names = tuple(map(str, given))
    if len(set(names)) < len(names):
        twice = next(name for i, name in enumerate(names) if name in names[:i])
        raise VecQError(f"{field} holds {twice!r} twice. Give each its own name.")
    return names


def _pixel_range(given: Any) -> tuple[float, float]:
    try:
        black, white = map(float, given)
        if math.isfinite(white - black) and black != white:
            return black, white
    except (TypeError, ValueError):
        pass
    raise VecQError(f"pixel_range must be two different numbers, such as (0, 1), not {given!r}.")


def _score(content: Any) -> Score:
    def number(value: Any) -> float | None:
        return None if value is None else float(value)

    errors = tuple(
        TargetFit(str(fit["target"]), float(fit["rmse"]), float(fit["mae"]), number(fit["r2"]))
        for fit in content["errors"]
    )
    return Score(int(content["samples"]), str(content["data"]), number(content["accuracy"]), errors)
