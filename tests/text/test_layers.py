import pytest
import torch

import vecq_hw
from vecq_hw import VecQError
from vecq_hw.models import conv_lstm, plain_lstm
from vecq_hw.nn import VecQConv1d, VecQEmbedding, VecQLSTM
from vecq_hw.quant import quantized_layers


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_an_embedding_refuses_max_norm():
    with pytest.raises(VecQError, match="max_norm"):
        VecQEmbedding(4, 5, max_norm=1.0)


@pytest.mark.parametrize("bits", [1, 2, 4])
def test_an_embedding_reads_one_grid_and_trains_the_rows_it_read(bits):
    table = VecQEmbedding(200, 16, padding_idx=0, weight_bit_width=bits, weight_per_channel=True)
    levels = table(torch.arange(200)).detach().unique()
    torch.testing.assert_close(levels / levels.abs().min(), torch.arange(1.0 - 2**bits, 2**bits, 2))
    table(torch.tensor([[0, 3, 3, 7]])).sum().backward()
    assert {row: n for row, n in enumerate(table.weight.grad[:, 0].tolist()) if n} == {3: 2, 7: 1}


def test_quantize_reaches_every_layer_and_its_checkpoint_reloads():
    tokens = torch.randint(30, (4, 16))
    first, second = (
        vecq_hw.quantize(conv_lstm((16,), 2, 30, widths=(6, 5, 4)), tokens) for _ in range(2)
    )
    kinds = type(first.embedding), type(first.features.conv), type(first.lstm)
    assert kinds == (VecQEmbedding, VecQConv1d, VecQLSTM)
    matrices = {name for name, parameter in first.named_parameters() if parameter.dim() > 1}
    assert {f"{name}.weight" for name in quantized_layers(first)} == matrices
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.eval()(tokens), second.eval()(tokens))


@pytest.mark.parametrize("build, mebibytes", [(conv_lstm, 10.07), (plain_lstm, 3.01)])
def test_the_networks_have_the_papers_sizes(build, mebibytes):
    size = 4 * sum(parameter.numel() for parameter in build().parameters()) / 2**20
    assert size == pytest.approx(mebibytes, abs=0.01)


@pytest.mark.parametrize("shape", [(7,), (1, 28, 28)])
def test_a_network_names_samples_that_it_cannot_take(shape):
    with pytest.raises(VecQError, match="at least 8 token numbers"):
        conv_lstm(shape)
