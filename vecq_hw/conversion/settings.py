"""The options of a conversion, and their overrides by layer name."""

from __future__ import annotations

import dataclasses
import difflib
from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from vecq_hw.errors import VecQError
from vecq_hw.quant.activations import Statistic, checked_statistic
from vecq_hw.quant.method import Lambda, checked_lambda
from vecq_hw.quant.template import checked_bits

Overrides = Mapping[str, int | Mapping[str, Any] | None]

_LAYER_OPTIONS = ("weight_bits", "per_channel", "lambda_", "zero_level")
_ACTIVATION_OPTIONS = ("act_bits", "act_statistic")


@dataclasses.dataclass(frozen=True)
class LayerSettings:
    """How one layer is quantized. Bits of None leave it in float."""

    weight_bits: int | None
    act_bits: int | None
    #: None leaves the choice of this and of `zero_level` to the conversion.
    per_channel: bool | None = None
    lambda_: Lambda = "template"
    act_statistic: Statistic = "auto"
    state_bits: int | None = 8
    zero_level: bool | None = None

    def __post_init__(self) -> None:
        for name in ("weight_bits", "act_bits"):
            if getattr(self, name) is not None:
                checked_bits(getattr(self, name), name)
        if self.zero_level and self.weight_bits == 1:
            raise VecQError("One bit has no room for a level at zero. Use at least 2 weight bits.")
        checked_lambda(self.lambda_)
        checked_statistic(self.act_statistic)

    def weight_options(self) -> dict[str, Any]:
        """The keywords that give a VecQ layer these settings."""
        return {
            "weight_bit_width": self.weight_bits,
            "weight_per_channel": bool(self.per_channel),
            "weight_lambda_": self.lambda_,
        }


class Policy:
    """Default settings with overrides for a layer, a block or a glob. Later overrides win."""

    def __init__(self, defaults: LayerSettings, overrides: Overrides) -> None:
        if not isinstance(overrides, Mapping) or not all(isinstance(k, str) for k in overrides):
            raise VecQError("overrides must map the names of layers to bits, as in {'conv1': 8}.")
        self.defaults = defaults
        self.overrides: dict[str, dict[str, Any]] = {
            pattern: dict(change) if isinstance(change, Mapping) else {"weight_bits": change}
            for pattern, change in overrides.items()
        }
        known = [field.name for field in dataclasses.fields(LayerSettings)]
        for pattern, change in self.overrides.items():
            if unknown := [key for key in change if key not in known]:
                raise VecQError(
                    f"The override for {pattern!r} has no option {unknown[0]!r}. Use {known}."
                )
            dataclasses.replace(defaults, **change)
        #: False once a layer or a quantizer has been left in float.
        self.quantizes_everything = defaults.act_bits is not None
        self._used: set[tuple[str, str]] = set()
        self._names: set[str] = set()

    @property
    def quantizes_activations(self) -> bool:
        changes = self.overrides.values()
        return self.defaults.act_bits is not None or any(c.get("act_bits") for c in changes)

    def for_layer(self, *names: str, options: Iterable[str] = ()) -> LayerSettings:
        """Settings for a weight layer of these `names`, that also takes the further `options`."""
        return self._settings(self.defaults, names, (*_LAYER_OPTIONS, *options))

    def for_activation(self, names: Collection[str], bits: int | None) -> LayerSettings:
        """Settings for a quantizer that ends the layers `names`, and has `bits` by default."""
        defaults = dataclasses.replace(self.defaults, act_bits=bits)
        return self._settings(defaults, names, _ACTIVATION_OPTIONS)

    def _settings(
        self, base: LayerSettings, names: Collection[str], keys: Collection[str]
    ) -> LayerSettings:
        self._names.update(names)
        for pattern, change in self.overrides.items():
            if any(_matches(name, pattern) for name in names):
                applied = {key: change[key] for key in keys if key in change}
                self._used.update((pattern, key) for key in applied)
                base = dataclasses.replace(base, **applied)
        if any(getattr(base, key) is None for key in keys if key.endswith("_bits")):
            self.quantizes_everything = False
        return base

    def require_all_used(self) -> None:
        """A misspelt name must not leave a layer at the default bits unnoticed."""
        for pattern, change in self.overrides.items():
            if unused := [key for key in change if (pattern, key) not in self._used]:
                near = difflib.get_close_matches(pattern, self._names - {pattern}, 5, cutoff=0)
                raise VecQError(
                    f"The override of {unused[0]} for {pattern!r} applies to no quantizer. "
                    f"The nearest layer names are {near}."
                )


def _matches(name: str, pattern: str) -> bool:
    return name == pattern or name.startswith(f"{pattern}.") or fnmatchcase(name, pattern)
