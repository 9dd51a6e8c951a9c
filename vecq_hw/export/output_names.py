"""Names a file's outputs after the keys and fields that the model returns them under."""

from __future__ import annotations

from typing import Any

from brevitas.quant_tensor import QuantTensor
from torch.utils import _pytree as pytree


def named_outputs(result: Any) -> list[tuple[str | None, Any]]:
    """Each value that the model returned, and its name, such as "boxes" or "levels.0".

    Values that are only in tuples and lists have none. A QuantTensor gives its values.
    """
    leaves = pytree.tree_leaves_with_path(result, lambda x: isinstance(x, QuantTensor))
    return [
        (_name(path), x.value if isinstance(x, QuantTensor) else x)
        for path, x in leaves
        if x is not None
    ]


def _name(path: tuple[Any, ...]) -> str | None:
    if all(isinstance(key, pytree.SequenceKey) for key in path):
        return None
    parts = (next(getattr(k, a) for a in ("key", "name", "idx") if hasattr(k, a)) for k in path)
    return ".".join(map(str, parts)) or None
