"""C structs as Python dictionaries, which become either source text or memory.

The keys are the struct's members, in the header's order. A `Long` is an int64_t, any other
integer an int32_t, an array or None a pointer, a `Pointer` the address of another struct, and any
other dictionary a nested struct.
"""

from __future__ import annotations

import ctypes
import functools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vecq_hw import ir
from vecq_hw.ir import Array

Struct = dict[str, Any]


class Long(int):
    """An int64_t."""


class Pointer(dict[str, Any]):
    """The address of a constant struct of the C type `type_name`."""

    def __init__(self, type_name: str, members: Struct) -> None:
        super().__init__(members)
        self.type_name = type_name


class Symbol(int):
    """A member of an enum in the C sources, by its name without the prefix VQ_."""

    name: str

    def __new__(cls, name: str) -> Symbol:
        symbol = super().__new__(cls, _enum_values()[f"VQ_{name.upper()}"])
        symbol.name = name.upper()
        return symbol


def defined(name: str) -> int:
    """The number that the C sources `#define` under this name."""
    (value,) = re.findall(rf"^#define {name} (\d+)\b", _sources(), re.MULTILINE)
    return int(value)


@functools.cache
def _sources() -> str:
    """Enums and sizes are read from the sources, so that nothing here has to mirror them."""
    return "".join(path.read_text("utf-8") for path in Path(__file__).parent.glob("*/*.[ch]"))


@functools.cache
def _enum_values() -> dict[str, int]:
    bodies = re.findall(r"^enum \{([^}=]*)\}", _sources(), re.MULTILINE)
    return {name: i for body in bodies for i, name in enumerate(re.findall(r"VQ_\w+", body))}


def _type_symbol(dtype: np.dtype[Any]) -> Symbol:
    return Symbol(f"{dtype.kind}{8 * dtype.itemsize}")


def storage(tensor: ir.Tensor) -> np.dtype[Any]:
    return ir.dtype_for(tensor.lo, tensor.hi)


def type_of(tensor: ir.Tensor) -> Symbol:
    return _type_symbol(storage(tensor))


def c_type(dtype: np.dtype[Any]) -> str:
    return {"float32": "float", "float64": "double"}.get(dtype.name, f"{dtype.name}_t")


def typed_array(values: Array, at_least: type[np.integer[Any]] | None = None) -> Struct:
    """A vq_array of the narrowest type."""
    dtype = ir.dtype_for(int(values.min()), int(values.max()))
    dtype = np.promote_types(dtype, at_least or dtype)
    return {"data": values.astype(dtype), "type": _type_symbol(dtype)}


def with_spares(values: Array) -> Array:
    """Three more entries, for kernels that read four channels at a time."""
    return np.pad(values, (0, 3))


def arrays(struct: Struct, path: str) -> Iterator[tuple[str, Array]]:
    """Each array that the struct points to, under the name that `initializer` gives it."""
    for key, value in struct.items():
        if isinstance(value, dict):
            yield from arrays(value, f"{path}_{key}")
        elif isinstance(value, np.ndarray):
            yield f"{path}_{key}", value


def initializer(value: Any, path: str) -> str:
    if isinstance(value, dict):
        members = (f".{key} = {initializer(v, f'{path}_{key}')}" for key, v in value.items())
        address = f"&(const {value.type_name})" if isinstance(value, Pointer) else ""
        return address + "{" + ", ".join(members) + "}"
    if isinstance(value, np.ndarray):
        return path
    if isinstance(value, Symbol):
        return f"VQ_{value.name}"
    return "NULL" if value is None else str(int(value))


def literals(values: Array) -> str:
    """The body of an array's initializer. Floats are hexadecimal, and so exact."""
    flat = values.ravel()
    if flat.dtype == np.uint32:
        digits = flat.astype(">u4").tobytes().hex(",", 4).replace(",", "u,0x")
        text, width = f"0x{digits}u,", 8 * len("0x00000000u,")
        return "\n".join("    " + text[i : i + width] for i in range(0, len(text), width))
    if flat.dtype.kind == "f":
        words = [_float_literal(v, "f" if flat.dtype == np.float32 else "") for v in flat.tolist()]
    else:
        words = list(map(str, flat.tolist()))
    count = 96 // (max(map(len, words)) + 2)
    rows = (", ".join(words[i : i + count]) for i in range(0, len(words), count))
    return "\n".join(f"    {row}," for row in rows)


def _float_literal(value: float, suffix: str) -> str:
    return value.hex() + suffix if np.isfinite(value) else str(value).replace("inf", "INFINITY")


class StructMemory:
    """Lays structs out for C, and keeps alive whatever they point to."""

    def __init__(self) -> None:
        self._kept: list[object] = []

    def pointer(self, *structs: Struct) -> ctypes.c_void_p:
        """The address of an array of structs of one type."""
        items = [self._convert(struct) for struct in structs]
        if not items:
            return ctypes.c_void_p()
        self._kept.append(block := (type(items[0]) * len(items))(*items))
        return ctypes.c_void_p(ctypes.addressof(block))

    def _convert(self, value: Any) -> Any:
        if isinstance(value, Pointer):
            return self.pointer(dict(value))
        if isinstance(value, dict):
            members = [self._convert(member) for member in value.values()]
            return _structure(tuple(zip(value, map(type, members), strict=True)))(*members)
        if isinstance(value, np.ndarray):
            block = np.empty(value.nbytes + 63, np.uint8)
            aligned = block[-block.ctypes.data % 64 :][: value.nbytes]
            aligned.view(value.dtype).reshape(value.shape)[...] = value
            self._kept.append(block)
            return ctypes.c_void_p(aligned.ctypes.data)
        if value is None or isinstance(value, ctypes.c_void_p):
            return value or ctypes.c_void_p()
        return (ctypes.c_int64 if isinstance(value, Long) else ctypes.c_int32)(int(value))


@functools.cache
def _structure(members: Sequence[tuple[str, type]]) -> type[ctypes.Structure]:
    return type("Struct", (ctypes.Structure,), {"_fields_": members})
