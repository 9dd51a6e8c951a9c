"""Image files and folders of them, decoded only when a batch asks."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from vecq_hw.data.source import reading
from vecq_hw.errors import VecQError

if TYPE_CHECKING:
    from PIL.Image import Image

SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".pgm", ".ppm", ".tif", ".tiff", ".webp"}
PIXEL_LIMIT = 64_000_000
_DEPTH = 8
_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_FORMATS = ["PNG", "JPEG", "BMP", "GIF", "PPM", "TIFF", "WEBP"]


@dataclass(frozen=True)
class ImageFiles:
    """Files that index like an array (N, C, H, W) of float32 in [0, 1], or of stored values."""

    files: Sequence[Path]
    sample: tuple[int, int, int]
    resize: bool = False
    raw: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.files), *self.sample)

    def __len__(self) -> int:
        return len(self.files)

    def take(self, rows: np.ndarray | slice) -> ImageFiles:
        if isinstance(rows, slice):
            return replace(self, files=self.files[rows])
        return replace(self, files=[self.files[row] for row in rows])

    def __getitem__(self, rows: np.ndarray | slice) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"), ThreadPoolExecutor() as pool:
            return np.stack(list(pool.map(self._pixels, self.take(rows).files)))

    def _pixels(self, path: Path) -> np.ndarray:
        from PIL import ImageOps

        channels, height, width = self.sample
        image = _open(path)
        deep = image.mode.startswith("I")
        if image.mode == "F" or (deep and (channels > 1 or np.ptp([0, *_range(image)]) > 65535)):
            raise VecQError(f"{path} has pixels of type {image.mode}. Save it with 8 bits.")
        if channels != 4 and image.has_transparency_data:
            image = image.convert("RGBA")
            if _range(image.getchannel("A"))[0] < 255:
                raise VecQError(f"{path} is partly transparent. Flatten it onto a background.")
        image = image.convert("I" if deep else _MODES[channels])
        if image.size != (width, height):
            if not self.resize:
                raise VecQError(
                    f"{path} is {image.width} x {image.height} pixels, not {width} x {height}. "
                    "Resize the images, or add --image-size."
                )
            image = ImageOps.fit(image, (width, height))
        pixels = np.asarray(image).reshape(height, width, channels).transpose(2, 0, 1)
        return pixels if self.raw else np.divide(pixels, 65535 if deep else 255, dtype=np.float32)


def natural_shape(files: Sequence[Path]) -> tuple[int, int, int]:
    """The first file's size, in colour if any of some files spread over the list is."""
    with warnings.catch_warnings(action="ignore"):
        images = [_open(file) for file in files[:: max(1, len(files) // 16)]]
        grey = all(_is_grey(image) for image in images)
    return 1 if grey else 3, images[0].height, images[0].width


def find_images(path: Path) -> list[Path]:
    """The images under a folder, with digits in names ordered as numbers (2 before 10)."""
    if not path.is_dir():
        return [path]
    files = list(_walk(path, _DEPTH))
    if not files:
        raise VecQError(
            f"{path} holds no images ({', '.join(sorted(SUFFIXES))}). "
            "Name a folder of images, or the data file itself."
        )
    return files


def holds_images(folder: Path) -> bool:
    return next(_walk(folder, _DEPTH), None) is not None


def has_class_folders(folder: Path) -> bool:
    return all(file.parent != folder for file in find_images(folder))


def folder_labels(folder: Path) -> np.ndarray:
    """The name of the subfolder that holds each of `find_images(folder)`."""
    files = find_images(folder)
    if loose := next((file for file in files if file.parent == folder), None):
        raise VecQError(f"{loose} has no class. Put the images in one subfolder for each class.")
    return np.array([_canonical(file.relative_to(folder).parts[0]) for file in files])


def class_labels(folder: Path, classes: Sequence[str] | None = None) -> np.ndarray:
    """The class of each of `find_images(folder)`, from the subfolder that holds it."""
    names = folder_labels(folder).tolist()
    numbers = {name: i for i, name in enumerate(classes or class_names(folder))}
    if unknown := sorted(set(names) - set(numbers)):
        raise VecQError(
            f"{folder} has the class {unknown[0]!r}, which the training images lack. "
            "Give both sets the same class folders."
        )
    return np.array([numbers[name] for name in names], np.int64)


def class_names(folder: Path) -> list[str]:
    """Subfolders in sorted order, as in torchvision; but a folder called 7 is class 7."""
    names = sorted(entry.name for entry in _entries(folder) if entry.is_dir())
    if names and all(name.isdecimal() and len(name) <= 5 for name in names):
        return [str(number) for number in range(max(map(int, names)) + 1)]
    return [_canonical(name) for name in names]


def _canonical(name: str) -> str:
    return str(int(name)) if name.isdecimal() else unicodedata.normalize("NFC", name)


def _entries(folder: Path) -> list[Path]:
    def key(entry: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", entry.name)
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], entry.name

    with reading(folder):
        entries = [e for e in folder.iterdir() if not e.name.startswith((".", "__MACOSX"))]
    return sorted(entries, key=key)


def _walk(folder: Path, depth: int) -> Iterator[Path]:
    if not depth:
        raise VecQError(f"{folder} is nested too deeply, or links to itself. Flatten the folders.")
    for entry in _entries(folder):
        if entry.is_dir():
            yield from _walk(entry, depth - 1)
        elif entry.suffix.lower() in SUFFIXES:
            yield entry


def _open(path: Path) -> Image:
    from PIL import Image, ImageOps

    too_large = VecQError(f"{path} has more than {PIXEL_LIMIT:,} pixels. Resize it.")
    with reading(path), path.open("rb") as file:
        try:
            image = Image.open(file, formats=_FORMATS)
            if image.width * image.height > PIXEL_LIMIT:
                raise too_large
            return ImageOps.exif_transpose(image)
        except Image.DecompressionBombError:
            raise too_large from None
        except (OSError, SyntaxError, ValueError):
            raise VecQError(f"{path} is damaged or not an image. Replace or remove it.") from None


def _is_grey(image: Image) -> bool:
    if image.mode == "P":
        return not np.ptp(np.asarray(image.convert("RGB")), axis=2).any()
    return image.getbands()[0] in "1LIF"


def _range(image: Image) -> tuple[int, int]:
    pixels = np.asarray(image)
    return int(pixels.min()), int(pixels.max())
