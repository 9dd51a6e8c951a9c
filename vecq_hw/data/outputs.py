"""A model's outputs as the bytes of an .npz archive or of a CSV file."""

from __future__ import annotations

import csv
import io
import math
import zipfile
from collections.abc import Mapping, Sequence

import numpy as np

from vecq_hw._files import npy_bytes
from vecq_hw.data import numbers
from vecq_hw.data.description import DataDescription


def npz_bytes(arrays: Mapping[str, np.ndarray]) -> bytes:
    """Names are users' text, and must not act as paths when the archive is unpacked."""
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, array in arrays.items():
            safe = "".join(c if c.isprintable() and c not in "/\\" else "_" for c in name)
            while f"{safe}.npy" in archive.namelist():
                safe += "_"
            archive.writestr(zipfile.ZipInfo(f"{safe}.npy"), npy_bytes(array))
    return buffer.getvalue()


def csv_bytes(
    outputs: Mapping[str, np.ndarray],
    description: DataDescription,
    predictions: np.ndarray | None = None,
    files: Sequence[str] = (),
) -> bytes:
    """One line per sample: its file, its predicted class, and every value of every output."""
    texts: dict[str, Sequence[str]] = {"file": files} if files else {}
    if predictions is not None:
        texts["prediction"] = [description.classes[number] for number in predictions]
    header = list(texts)
    rows: list[np.ndarray] = []
    for name, y in outputs.items():
        size = math.prod(y.shape[1:])
        header += (not rows and _meanings(description, size)) or _numbered(name, size)
        rows.append(y.reshape(len(y), size))
    writer = csv.writer(buffer := io.StringIO())
    writer.writerow(map(_inert, header))
    for i, values in enumerate(np.hstack(rows)):
        writer.writerow([*(_inert(column[i]) for column in texts.values()), *map(str, values)])
    # Without a byte-order mark, Excel takes the text for the local code page.
    content = buffer.getvalue()
    return content.encode("ascii" if content.isascii() else "utf-8-sig", "backslashreplace")


def _meanings(description: DataDescription, size: int) -> list[str]:
    """A lone score of two classes is that of the second."""
    names = description.label_columns if description.regression else description.classes
    names = names[1:] if (size, len(description.classes)) == (1, 2) else names
    return list(names) if len(names) == size else []


def _numbered(name: str, size: int) -> list[str]:
    return [name] if size == 1 else [f"{name}_{i}" for i in range(size)]


def _inert(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first.

    Some spreadsheets cut cells at semicolons and tabs, so what follows one may start a cell too.
    """

    def guarded(part: str) -> str:
        formula = part.lstrip(' "').startswith(tuple("=+-@")) and not numbers.is_number(part)
        return f"'{part}" if formula else part

    printable = "".join(c if c.isprintable() else " " for c in text)
    return ";".join(map(guarded, printable.split(";")))
