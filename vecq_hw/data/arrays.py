"""Binary formats: .npy, .npz, IDX and CIFAR-10."""

from __future__ import annotations

import contextlib
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from vecq_hw.data.source import MEMORY_LIMIT, check_size, opened, read_bytes, reading
from vecq_hw.errors import VecQError

IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
CIFAR_RECORD = 1 + 3 * 32 * 32


def read_npy(path: Path, *, names: bool = False) -> np.ndarray:
    with _decoding(path):
        return _numbers(path, np.load(path, mmap_mode="r", allow_pickle=False), names)


def npz_names(path: Path) -> list[str]:
    with reading(path), zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
    if not names:
        raise VecQError(
            f"{path} is an archive without NumPy arrays. "
            "Name a workbook .xlsx, save tensors with numpy.save, and unpack folders of images."
        )
    return names


def read_npz(path: Path, wanted: Sequence[str], *, names: bool = False) -> np.ndarray:
    """The archive's only array, or else the first of `wanted` that it holds."""
    held = npz_names(path)
    found = [n for w in wanted for n in sorted(held, key=w.__ne__) if n.lower() == w.lower()]
    found = held if len(held) == 1 else found
    if not found:
        usual = [name for name in wanted if "_" not in name or name == wanted[0]]
        raise VecQError(
            f"{path} holds the arrays {', '.join(map(repr, held))}, and none is called "
            f"{' or '.join(map(repr, usual))}. Rename one, or save it alone."
        )
    with _decoding(path), zipfile.ZipFile(path) as archive:
        member = archive.getinfo(f"{found[0]}.npy")
        check_size(path, member.file_size)
        with archive.open(member) as file:
            return _numbers(path, np.lib.format.read_array(file, allow_pickle=False), names)


def is_idx(head: bytes) -> bool:
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in IDX_TYPES and head[3] > 0


def read_idx(path: Path) -> np.ndarray:
    with opened(path) as file:
        head = file.read(4)
        if not is_idx(head):
            raise VecQError(f"{path} does not start as an IDX file does. Copy it again.")
        shape = [int.from_bytes(file.read(4), "big") for _ in range(head[3])]
        dtype = np.dtype(IDX_TYPES[head[2]])
        size = math.prod(shape) * dtype.itemsize
        check_size(path, size)
        data = file.read(size + 1)
    if len(data) != size or not size or len(shape) > 32:
        problem = "has bytes to spare" if len(data) > size else "is empty or cut short"
        raise VecQError(f"{path} {problem}: its header gives the shape {shape}. Copy it again.")
    return np.frombuffer(data, dtype).reshape(shape).astype(dtype.newbyteorder("="))


def read_cifar(paths: Sequence[Path]) -> tuple[np.ndarray, np.ndarray]:
    """The pixels and labels of CIFAR-10 binary batches."""
    batches = []
    for path in paths:
        data = np.frombuffer(read_bytes(path, MEMORY_LIMIT), np.uint8)
        if not data.size or data.size % CIFAR_RECORD or data[::CIFAR_RECORD].max() > 9:
            raise VecQError(
                f"{path} is not a CIFAR-10 binary batch (records of a label from 0 to 9 and "
                "3,072 pixels). Copy it again, or save raw arrays with numpy.save."
            )
        batches.append(data.reshape(-1, CIFAR_RECORD))
    records = np.concatenate(batches)
    return records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0]


@contextlib.contextmanager
def _decoding(path: Path) -> Iterator[None]:
    with reading(path):
        try:
            yield
        # NumPy parses the header as a Python literal, and zipfile raises RuntimeError.
        except (ValueError, SyntaxError, OverflowError, MemoryError, RuntimeError) as error:
            if "object" in str(error).lower():
                raise VecQError(
                    f"{path} holds pickled Python objects, which are never loaded. "
                    "Save one array of numbers, with rows of equal length."
                ) from None
            raise VecQError(f"{path} is damaged or cut short ({error}). Save it again.") from None


def _numbers(path: Path, array: np.ndarray, names: bool) -> np.ndarray:
    """With `names`, strings are accepted too."""
    if names and array.dtype.kind in "SU":
        return np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
    if array.dtype.kind not in "biuf":
        raise VecQError(f"{path} holds values of type {array.dtype}. Save real numbers.")
    return array
