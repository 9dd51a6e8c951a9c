"""The image sets of the accuracy benchmarks, read from their archives in VECQ_HW_DATA."""

import io
import tarfile

import numpy as np
from PIL import Image

from benchmarks.common import data_path
from vecq_hw.data import Samples


def _pixels(archive, work):
    """Each image's path and its uint8 pixels, channels first. Decoded once into `work`."""
    cache = work / f"{archive}.npz"
    if not cache.exists():
        images = {}
        with tarfile.open(data_path(f"{archive}/images.tar.xz")) as tar:
            for member in tar:
                if member.isfile():
                    image = Image.open(io.BytesIO(tar.extractfile(member).read()))
                    images[member.name] = np.asarray(image.convert("RGB")).transpose(2, 0, 1)
        names = sorted(images)
        np.savez(cache, names=names, pixels=np.stack([images[name] for name in names]))
    with np.load(cache) as stored:
        return [name.split("/") for name in stored["names"]], stored["pixels"]


def _labels(paths):
    return np.unique([path[-2] for path in paths], return_inverse=True)[1]


def cifar10(work):
    """The training and test sets. They went through JPEG, which costs accuracy."""
    paths, pixels = _pixels("cifar10", work)
    samples, is_test = Samples(pixels, _labels(paths)), np.array([p[-3] == "test" for p in paths])
    return samples.take(~is_test), samples.take(is_test)


def imagenet(work):
    """The middle 224 x 224 of one image of each class, as (pixel - 127) / 128."""
    paths, pixels = _pixels("imagenet", work)
    return Samples((pixels[..., 16:240, 16:240].astype(np.float32) - 127) / 128, _labels(paths))
