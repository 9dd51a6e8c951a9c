import numpy as np
import pytest

from tests.data.writers import noise, write_cifar, write_idx, write_image
from vecq_hw import VecQError
from vecq_hw.data import DataDescription, Samples, parts, read_dataset, read_inputs, read_labels

LABELS = np.uint8([0, 0, 1, 1, 2, 2])
COLOUR, GREY = noise(6, 3, 32, 32), noise(6, 1, 32, 32)


def as_idx(folder):
    write_idx(folder / "train-images-idx3-ubyte", GREY[:, 0])
    write_idx(folder / "train-images-idx3-ubyte.gz", GREY[:, 0])
    write_idx(folder / "train-labels.idx1-ubyte", LABELS)
    write_idx(folder / "t10k-images-idx3-ubyte.gz", GREY[4:, 0])
    write_idx(folder / "t10k-labels-idx1-ubyte.gz", LABELS[4:])
    return folder, GREY


def as_cifar(folder):
    root = folder / "cifar-10-batches-bin"
    root.mkdir()
    write_cifar(root / "data_batch_1.bin", COLOUR[:3], LABELS[:3])
    write_cifar(root / "data_batch_2.bin", COLOUR[3:], LABELS[3:])
    write_cifar(root / "test_batch.bin", COLOUR[4:], LABELS[4:])
    return folder, COLOUR


def as_keras_npz(folder):
    x, y = COLOUR.transpose(0, 2, 3, 1), LABELS[:, None]
    np.savez(folder / "set.npz", x_train=x, y_train=y, x_test=x[4:], y_test=y[4:])
    return folder / "set.npz", COLOUR


def as_class_folders(folder):
    for part, first in (("train", 0), ("val", 4)):
        for i in range(first, 6):
            name = ["ant", "bee", "cat"][LABELS[i]]
            write_image(folder / part / name / f"{i}.png", COLOUR[i].transpose(1, 2, 0))
    return folder, COLOUR


@pytest.mark.parametrize("write", [as_idx, as_cifar, as_keras_npz, as_class_folders])
def test_every_format_gives_the_same_samples(tmp_path, write):
    path, pixels = write(tmp_path)
    data = read_dataset(path)
    assert len(data.classes) == 3 and not data.held_out
    for part, first in ((data.train, 0), (data.test, 4)):
        x, labels = part.batch()
        assert np.array_equal(x, np.float32(pixels[first:] / 255))
        assert labels.tolist() == LABELS[first:].tolist()


@pytest.mark.parametrize("write", [as_idx, as_cifar, as_keras_npz, as_class_folders])
def test_a_description_reads_the_test_part_as_training_did(tmp_path, write):
    path, pixels = write(tmp_path)
    known = DataDescription.from_json(read_dataset(path).description.to_json())
    x = read_inputs(path, pixels.shape[1:], description=known)
    assert np.array_equal(x, np.float32(pixels[4:] / 255))
    # The test images are all of the last class.
    assert read_labels(path, description=known).tolist() == [2, 2]


def test_a_stated_range_and_layout_apply_to_files_and_arrays(tmp_path):
    known = DataDescription(layout="channels_last", pixel_range=(-1, 1))
    np.save(tmp_path / "x.npy", COLOUR[:1])
    for path in (tmp_path / "x.npy", write_image(tmp_path / "x.png", COLOUR[0].transpose(1, 2, 0))):
        x = read_inputs(path, (32, 32, 3), description=known)
        assert x == pytest.approx(COLOUR[:1].transpose(0, 2, 3, 1) / 127.5 - 1, abs=1e-6)


def test_a_model_of_pixels_in_a_table_takes_images_at_that_scale(tmp_path):
    rows = np.c_[LABELS, GREY.reshape(6, -1)]
    header = ",".join(["label", *(f"pixel{i}" for i in range(1024))])
    np.savetxt(tmp_path / "set.csv", rows, "%d", ",", header=header, comments="")
    known = read_dataset(tmp_path / "set.csv", as_images=True).description
    image = write_image(tmp_path / "a.png", GREY[0, 0])
    assert np.array_equal(read_inputs(image, (1, 32, 32), description=known), GREY[:1])
    assert np.array_equal(read_inputs(tmp_path / "set.csv", (1, 32, 32), description=known), GREY)


def test_class_names_in_an_archive(tmp_path):
    np.savez(tmp_path / "set.npz", x=GREY, y=np.array(["b", "a", "c"])[LABELS])
    known = read_dataset(tmp_path / "set.npz").description
    assert known.classes == ("a", "b", "c")
    assert read_labels(tmp_path / "set.npz", description=known).tolist() == [1, 1, 0, 0, 2, 2]


def test_a_large_folder_is_read_batch_by_batch(tmp_path, monkeypatch):
    as_class_folders(tmp_path)
    monkeypatch.setattr(parts, "MEMORY_LIMIT", 0)
    part = read_dataset(tmp_path).train.take(np.array([5, 1, 3]))
    (tmp_path / "train/cat/5.png").unlink()
    assert np.array_equal(part.batch(np.array([2, 1]))[0], np.float32(COLOUR[[3, 1]] / 255))
    with pytest.raises(VecQError, match=r"5\.png"):
        part.batch()


def test_resizing_crops_the_middle(tmp_path):
    wide = np.zeros((8, 40), np.uint8)
    wide[:, 8:32] = 255
    for name in ("a/1.png", "a/2.png", "b/1.png", "b/2.png"):
        write_image(tmp_path / name, wide)
    x, _ = read_dataset(tmp_path, image_size=4).train.batch()
    assert np.array_equal(x, np.ones((3, 1, 4, 4)))


def test_a_tenth_is_held_out_with_its_labels(tmp_path):
    rows = "".join(f"{i}.5,{i % 2},3\n" for i in reversed(range(50)))
    (tmp_path / "set.csv").write_text("a,label,b\n" + rows)
    data = read_dataset(tmp_path / "set.csv")
    assert (len(data.train), len(data.test), data.held_out) == (45, 5, True)
    x, labels = map(np.concatenate, zip(data.train.batch(), data.test.batch(), strict=True))
    assert sorted(x[:, 0]) == [i + 0.5 for i in range(50)]
    assert np.array_equal(x[:, 0] // 1 % 2, labels)


@pytest.mark.parametrize("shape", [(1024,), (32, 32), (32, 32, 1), (1, 32, 32)])
def test_floats_are_arranged_only_on_request(tmp_path, shape):
    x = GREY.reshape(6, *shape) / 1
    np.savez(tmp_path / "set.npz", x=x, y=LABELS, x_test=x, y_test=LABELS)
    assert read_dataset(tmp_path / "set.npz").train.shape == shape
    assert np.array_equal(read_dataset(tmp_path / "set.npz", as_images=True).test.batch()[0], GREY)


def test_tokens_stay_integers():
    x, _ = Samples(np.int32([[300, 2]]), np.array([0])).batch()
    assert x.dtype == np.int64 and x.tolist() == [[300, 2]]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"a": GREY, "b": LABELS}, "Call them x and y"),
        ({"x": GREY, "y": LABELS[:5]}, "6 inputs and 5 labels"),
        ({"x": GREY, "y": LABELS * 0}, "between 2 and"),
        ({"x": np.where(GREY == 7, np.nan, 0), "y": LABELS}, "sample 0 holds NaN"),
        ({"x": GREY, "y": LABELS, "x_test": GREY / 1, "y_test": LABELS}, "Store both alike"),
    ],
)
def test_bad_archives(tmp_path, arrays, cause):
    np.savez(tmp_path / "set.npz", **arrays)
    with pytest.raises(VecQError, match=cause):
        read_dataset(tmp_path / "set.npz")


def test_bad_folders(tmp_path):
    with pytest.raises(VecQError, match="Found no data set"):
        read_dataset(tmp_path)
    as_class_folders(tmp_path)
    (tmp_path / "val/cat").rename(tmp_path / "val/dog")
    with pytest.raises(VecQError, match="'dog', which the training images lack"):
        read_dataset(tmp_path)
    write_idx(tmp_path / "train-images-idx3-ubyte", GREY)
    with pytest.raises(VecQError, match="one of labels"):
        read_dataset(tmp_path)
    (tmp_path / "data_batch_1").touch()
    with pytest.raises(VecQError, match="binary version"):
        read_dataset(tmp_path)
