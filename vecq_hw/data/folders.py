"""Finds the training part and the test part of a data set that is a folder or a workbook."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from vecq_hw.data import images, rows
from vecq_hw.data.source import reading
from vecq_hw.errors import VecQError

TEST_NAMES = ("test", "t10k", "val", "valid", "validation")
_TABLE = r"\.([ct]sv(\.gz)?|xlsx)"


@dataclass(frozen=True)
class PartFiles:
    """Only CIFAR-10 has several files of `inputs`. Only IDX has a file of `labels` apart."""

    inputs: Sequence[Path]
    labels: Path | None = None

    @property
    def path(self) -> Path:
        return self.inputs[0]


def find_parts(path: Path) -> tuple[PartFiles, PartFiles | None]:
    """Anything that shows no split is all training part."""
    if path.is_dir():
        return _archives(path) or _tables(path) or _image_folders(path)
    if rows.is_workbook(path) and path.is_file():
        sheets = {name.lower(): PartFiles([path / name]) for name in rows.sheet_names(path)}
        if "train" in sheets:
            return sheets["train"], next((sheets[n] for n in TEST_NAMES if n in sheets), None)
    return PartFiles([path]), None


def _files(folder: Path) -> list[Path]:
    with reading(folder):
        return sorted(f for f in folder.glob("*") if f.is_file() and not f.name.startswith("."))


def _archives(folder: Path) -> tuple[PartFiles, PartFiles | None] | None:
    """IDX files or CIFAR-10 batches, also in the subfolders that their archives unpack to."""
    for root in (folder, folder / "raw", folder / "cifar-10-batches-bin"):
        files = _files(root)
        if batches := [file for file in files if re.fullmatch(r"data_batch_\d+\.bin", file.name)]:
            test = [file for file in files if file.name == "test_batch.bin"]
            return PartFiles(batches), PartFiles(test) if test else None
        if any(file.name == "data_batch_1" for file in files):
            raise VecQError(
                f"{root} holds the Python version of CIFAR-10, whose pickles are never loaded. "
                "Download the binary version."
            )
        if train := _idx_pair(files, "train"):
            return train, _idx_pair(files, "t10k|test")
    return None


def _idx_pair(files: Sequence[Path], split: str) -> PartFiles | None:
    found = []
    for content in ("images", "labels"):
        pattern = re.compile(rf"({split})[-_.]{content}[-_.]idx")
        # A file may lie beside its own gzip copy.
        found.append({f.name.removesuffix(".gz"): f for f in files if pattern.search(f.name)})
    if not any(found):
        return None
    if any(len(matches) != 1 for matches in found):
        names = ", ".join(name for matches in found for name in matches)
        raise VecQError(
            f"{files[0].parent} holds {names}. Keep one IDX file of images and one of labels "
            "for training, and one of each for testing."
        )
    inputs, labels = (next(iter(matches.values())) for matches in found)
    return PartFiles([inputs], labels)


def _tables(folder: Path) -> tuple[PartFiles, PartFiles | None] | None:
    """Tables that lie beside images only describe those."""
    files = _files(folder)
    train, *tests = (
        [f for f in files if re.fullmatch(stem + _TABLE, f.name, re.IGNORECASE)]
        for stem in ("train", *TEST_NAMES)
    )
    test = next(filter(None, tests), [])
    if not train or images.holds_images(folder):
        return None
    if len(train) > 1 or len(test) > 1:
        raise VecQError(
            f"{folder} needs one train.csv and at most one test.csv. Or name a CSV file itself."
        )
    return PartFiles(train), PartFiles(test) if test else None


def _image_folders(folder: Path) -> tuple[PartFiles, PartFiles | None]:
    if (folder / "train").is_dir():
        test = next((folder / name for name in TEST_NAMES if (folder / name).is_dir()), None)
        # Among other folders, "train" may be a class.
        if test or len(images.class_names(folder)) == 1:
            return PartFiles([folder / "train"]), PartFiles([test]) if test else None
    return PartFiles([folder]), None
