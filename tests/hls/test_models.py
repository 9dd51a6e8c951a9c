import numpy as np
import pytest

import vecq_hw
from tests.support import data_path
from vecq_hw.data import read_inputs
from vecq_hw.hardware import make_plan


@pytest.mark.slow
def test_tfc_at_over_a_million_frames_a_second_equals_numpy_on_all_of_mnist():
    graph = vecq_hw.compile_qonnx(data_path("qonnx/TFC_2W2A.onnx"))
    x = read_inputs(data_path("mnist/t10k-images-idx3-ubyte.gz"), (1, 28, 28))
    y = vecq_hw.simulate(graph, x, "hls", plan=make_plan(graph, fps=1.19e6))
    assert y.shape == (10_000, 10)
    np.testing.assert_array_equal(y, vecq_hw.simulate(graph, x))
