"""What follows training: export, compile, simulate, verify and report, into one folder."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

from vecq_hw import engines, ir
from vecq_hw._files import npy_bytes, write_files
from vecq_hw.compiler import compile_qonnx
from vecq_hw.data import Samples
from vecq_hw.export import export_qonnx
from vecq_hw.quant import quantized_layers
from vecq_hw.report import write_report
from vecq_hw.training.monitor import Monitor
from vecq_hw.verify import Verification, verify

MODEL, INPUTS, LABELS, REPORT = "model.onnx", "inputs.npy", "labels.npy", "report.html"
_SAVED_INPUT_BYTES = 64 << 20


@dataclass
class Deployment:
    """The names of the files written. The other fields are None without an integer form."""

    files: list[str] = field(default_factory=list)
    graph: ir.Graph | None = None
    #: The integer simulator's outputs for every test sample.
    outputs: np.ndarray | None = None
    verification: Verification | None = None


def deploy(
    model: nn.Module,
    test: Samples,
    out: Path,
    monitor: Monitor,
    *,
    verify_samples: int,
    engine: str = "numpy",
    integer: bool = True,
) -> Deployment:
    """Take `model` as far as it is quantized. `integer` says that its activations are."""
    x, labels = _spread(test, verify_samples)
    write_files(out, {INPUTS: npy_bytes(x), LABELS: npy_bytes(labels)})
    done = Deployment([INPUTS, LABELS])
    if not quantized_layers(model):
        return done
    with monitor.stage("Exporting"):
        export_qonnx(model, torch.from_numpy(x[:1]), out / MODEL)
    done.files.append(MODEL)
    if not integer:
        return done
    graph = done.graph = compile_qonnx(out / MODEL)
    with monitor.stage("Simulating", len(test)) as advance:
        batches = (batch for batch, _ in test.batches(len(x)))
        done.outputs = np.concatenate(
            [engines.simulate(graph, batch, progress=advance) for batch in batches]
        )
    with monitor.stage(f"Verifying ({engine})", len(x)) as advance:
        done.verification = verify(graph, x, labels, engine, model=model.cpu(), progress=advance)
    write_report(out / REPORT, graph, verification=done.verification)
    done.files.append(REPORT)
    return done


def _spread(samples: Samples, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced samples, since a test set may be sorted by class."""
    fitting = max(1, _SAVED_INPUT_BYTES // samples.batch(slice(1))[0].nbytes)
    count = min(count, fitting, len(samples))
    return samples.batch(np.arange(count) * len(samples) // count)
