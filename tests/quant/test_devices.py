"""Autocast, other devices and several processes."""

import copy
import subprocess
import sys

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.quant.networks import built, images, residual
from tests.support import ROOT
from vecq_hw import calibrate, quantize

OPTIONS = [{}, {"act_bits": 2, "per_channel": True, "lambda_": "search"}]


class Watch(TorchDispatchMode):
    """Notes operators that read a value back or that touch a CPU tensor."""

    def __init__(self):
        super().__init__()
        self.calls, self.offenders = 0, []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
        # Brevitas keeps a QuantTensor's two flags as CPU booleans, and computes nothing with them.
        on_cpu = any(x.is_cpu and x.dtype != torch.bool for x in tensors)
        if on_cpu or func is torch.ops.aten._local_scalar_dense.default:
            self.offenders.append(func)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("move_first", [False, True])
def test_a_step_on_another_device_never_touches_the_host(options, move_first):
    model = built(residual).to("meta" if move_first else "cpu")
    model = quantize(model, images(1), **options)
    if not move_first:
        model.to("meta")
    model.load_state_dict(model.state_dict())
    x = images(4).to("meta")
    with Watch() as watch:
        model(x).sum().backward()
    assert watch.calls > 100 and watch.offenders == []


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_stays_close_to_float32(options, dtype):
    model, x = quantize(built(residual), images(1), **options), images(16)
    # Settled ranges: those searched on one small batch can jump at the slightest noise.
    calibrate(model, [images(count) for count in range(17, 27)])
    wanted = copy.deepcopy(model)(x)
    with torch.autocast("cpu", dtype):
        y = model(x)
    y.float().square().sum().backward()
    assert y.dtype == dtype
    assert all(
        p.grad.dtype == torch.float32 and p.grad.isfinite().all() for p in model.parameters()
    )
    assert (y - wanted).norm() < 0.1 * wanted.norm()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_models_in_other_float_types(dtype):
    model = quantize(built(residual).to(dtype), images(1))
    y = model(images(4).to(dtype))
    assert y.dtype == dtype and y.isfinite().all()


RANK = """
import sys, torch, torch.distributed as dist
from vecq_hw.nn import VecQReLU
rank = int(sys.argv[1])
dist.init_process_group("gloo", store=dist.FileStore(sys.argv[2], 2), rank=rank, world_size=2)
layer = VecQReLU()
layer(torch.tensor([2.0 + 4 * rank]))
print(round(layer.eval()(torch.tensor([99.0])).item(), 3))
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_ranks_agree_on_the_range(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    commands = [[sys.executable, "-c", RANK, rank, tmp_path / "store"] for rank in "01"]
    ranks = [subprocess.Popen(c, stdout=subprocess.PIPE, text=True, cwd=ROOT) for c in commands]
    try:
        assert [rank.communicate(timeout=300)[0].split()[-1] for rank in ranks] == ["4.0", "4.0"]
    finally:
        for rank in ranks:
            rank.kill()
