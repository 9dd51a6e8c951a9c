"""`vecq-hw train` under torchrun: two gloo processes on the loopback interface."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import safetensors.numpy

from tests.support import ROOT


def torchrun(folder, data, *options, **variables):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launcher = (
        f"torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    )
    train = "train tests.training.networks:watched --epochs 3 --batch-size 32 --learning-rate 0.02"
    words = f"-m {launcher} -m vecq_hw {train} --device cpu --out out --json".split()
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    variables |= {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": loopback}
    return subprocess.run(
        [sys.executable, *words, "--data", data, *options],
        cwd=folder,
        env=os.environ | variables,
        capture_output=True,
        text=True,
        timeout=240,
        check=False,
    )


@pytest.mark.slow
def test_ranks_stop_together_resume_and_end_equal(tmp_path, digits_file):
    stopped = torchrun(tmp_path, digits_file, STOP_AT="13")
    assert stopped.stderr.count("Stopped at step 20 of 60") == 1, stopped.stderr
    done = torchrun(tmp_path, digits_file, "--resume")
    assert done.returncode == 0, done.stderr
    assert "reducer.cpp" not in done.stderr
    figures = json.loads(done.stdout)
    assert figures["verification"]["passed"] and figures["integer_accuracy"] > 0.85

    ranks = [safetensors.numpy.load_file(tmp_path / f"rank{i}.safetensors") for i in (0, 1)]
    seen = [state.pop("seen") for state in ranks]
    assert len(seen[0]) == len(seen[1]) == 640
    last_epoch = {image.tobytes() for part in seen for image in part[320:]}
    assert last_epoch == {image.tobytes() for image in np.load(digits_file)["x_train"]}
    assert sum(name.endswith(".range") for name in ranks[0]) == 2
    for name, tensor in ranks[0].items():
        assert np.array_equal(tensor, ranks[1][name]), name
