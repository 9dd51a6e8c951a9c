"""Networks as stock Brevitas exports them, and as qonnx's transformations leave them."""

from functools import cache

import numpy as np
import pytest
import torch
from brevitas.export import export_qonnx
from qonnx.core.modelwrapper import ModelWrapper
from qonnx.transformation.channels_last import ConvertToChannelsLastAndClean
from qonnx.transformation.gemm_to_matmul import GemmToMatMul
from qonnx.util.cleanup import cleanup_model

from tests.compiler.brevitas_networks import NETWORKS
from tests.compiler.test_published_models import check
from vecq_hw import compile_qonnx
from vecq_hw.verify import verify

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def exported(name, dynamo):
    torch.manual_seed(0)
    build, shape = NETWORKS[name]
    network, x = build(), torch.randn(16, *shape)
    with torch.no_grad():
        for module in network.modules():
            if isinstance(module, torch.nn.BatchNorm1d | torch.nn.BatchNorm2d):
                module.momentum = 1.0
                module.weight.normal_()
                module.bias.normal_(std=0.3)
        network(x)
    model = export_qonnx(network.eval(), x[:1], dynamo=dynamo)
    return getattr(model, "model_proto", model), x[:3].numpy(), network


def for_hls4ml(model):
    model = cleanup_model(ModelWrapper(model, make_deepcopy=True))
    model = model.transform(ConvertToChannelsLastAndClean(make_input_channels_last=True))
    return cleanup_model(model.transform(GemmToMatMul())).model


#: The older exporter cannot write this one.
TRACEABLE = [name for name in NETWORKS if name != "uneven_adaptive_pool"]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRACEABLE)
def test_as_exported(name):
    check(*exported(name, dynamo=False)[:2])


@pytest.mark.parametrize("name", TRACEABLE)
def test_against_the_torch_model(name):
    model, x, network = exported(name, dynamo=False)
    assert verify(compile_qonnx(model), x, model=network).difference is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ["truncating_pool", "uneven_adaptive_pool"])
def test_exported_by_dynamo(name):
    check(*exported(name, dynamo=True)[:2])


@pytest.mark.parametrize("name", ["int32_bias", "residual", "binary"])
def test_channels_last_and_without_gemm(name):
    model, x, _ = exported(name, dynamo=False)
    check(for_hls4ml(model), np.moveaxis(x, 1, -1))
