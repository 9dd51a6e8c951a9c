"""Opening users' files: gzip or plain, within a size limit, with errors that name the file."""

from __future__ import annotations

import contextlib
import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from vecq_hw.errors import VecQError

MEMORY_LIMIT = 4 << 30


class DataWarning(UserWarning):
    """A file was read, but perhaps not as its owner meant."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def listed(names: Sequence[str], most: int = 8) -> str:
    """Users' names for a message, quoted, and cut short if they are many."""
    shown = ", ".join(repr(str(name)) for name in names[:most])
    return f"{shown} and {len(names) - most:,} more" if len(names) > most else shown


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what the system and the decoders raise into an error for the user."""
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise VecQError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    except OSError as error:
        raise VecQError(f"Cannot read {path}: {error.strerror or error}.") from None


@contextlib.contextmanager
def opened(path: Path) -> Iterator[io.BufferedIOBase]:
    """The file's bytes, unpacked if they are gzip, whatever the file is called."""
    with reading(path), path.open("rb") as file:
        yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file


def read_bytes(path: Path, limit: int) -> bytes:
    """All of a file, which is refused as soon as it proves longer than `limit`."""
    chunks, size = [], 0
    with opened(path) as file:
        check_size(path, path.stat().st_size, limit)
        while chunk := file.read(1 << 24):
            size += len(chunk)
            check_size(path, size, limit)
            chunks.append(chunk)
    return b"".join(chunks)


def check_size(path: Path, size: int, limit: int = MEMORY_LIMIT) -> None:
    if size > limit:
        raise VecQError(
            f"{path} holds more than {limit >> 20:,} MiB, the limit for its format. "
            "Split it, or store it as .npy, which is read in pieces and has no limit."
        )
