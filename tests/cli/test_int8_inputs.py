"""The commands on a model as TFLite makes them: an int8 input, and very long layer names."""

import numpy as np
from PIL import Image

import vecq_hw
from tests.support import data_path, run_cli


def test_image_files_are_given_as_pixels_minus_128(tmp_path):
    model = data_path("mlperf-tiny/resnet8_int8.onnx")
    dark = np.random.default_rng(0).integers(0, 100, (32, 32, 3), np.uint8)
    Image.fromarray(dark).save(tmp_path / "a.png")
    done = run_cli("simulate", model, "--input", tmp_path / "a.png", "--output", tmp_path / "y.npy")
    assert done.returncode == 0 and "minus 128" in done.stderr
    wanted = vecq_hw.simulate(vecq_hw.compile_qonnx(model), dark[None].astype(int) - 128)
    assert np.array_equal(np.load(tmp_path / "y.npy"), wanted)


def test_fused_names_are_cut_in_tables():
    shown = run_cli("inspect", data_path("mlperf-tiny/resnet8_int8.onnx")).stdout
    assert "conv 3x3" in shown and max(map(len, shown.splitlines())) < 120
