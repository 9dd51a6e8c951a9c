"""Makes torch.save of a whole quantized model say what to do instead."""

from __future__ import annotations

from typing import Any, NoReturn

from torch import nn

from vecq_hw.errors import VecQError


class _NoPickle:
    def __reduce__(self) -> NoReturn:
        raise VecQError(
            "A quantized model cannot be pickled, since Brevitas's quantizers cannot. Save "
            "model.state_dict(), and load it into the result of the same call of quantize."
        )

    def __deepcopy__(self, memo: dict[int, Any]) -> _NoPickle:
        return self


def refuse_pickling(module: nn.Module) -> None:
    """pickle goes through the attributes in order, so the one that refuses comes first."""
    module.__dict__ = {"_no_pickle": _NoPickle(), **vars(module)}
