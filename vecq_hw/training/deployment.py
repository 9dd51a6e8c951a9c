"""What follows training: export, compile, simulate, verify and report, into one folder."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from vecq_hw import engines, ir
from vecq_hw._files import npy_bytes, write_file, write_files
from vecq_hw.compiler import compile_qonnx
from vecq_hw.data import DataDescription, Samples
from vecq_hw.data.scores import Score
from vecq_hw.export import export_qonnx
from vecq_hw.quant import quantized_layers
from vecq_hw.report.page import render
from vecq_hw.training.folder import INPUTS, LABELS, MODEL, REPORT
from vecq_hw.training.loop import predict
from vecq_hw.training.monitor import Monitor
from vecq_hw.verify import Verification, verify

_SAVED_INPUT_BYTES = 64 << 20


@dataclass
class Deployment:
    """The names of the files written. The other fields are None without an integer form."""

    files: list[str] = field(default_factory=list)
    graph: ir.Graph | None = None
    #: The integer simulator's outputs for every test sample.
    outputs: np.ndarray | None = None
    score: Score | None = None
    verification: Verification | None = None


def deploy(
    model: nn.Module,
    test: Samples,
    out: Path,
    monitor: Monitor,
    description: DataDescription,
    *,
    verify_samples: int,
    engine: str = "numpy",
    integer: bool = True,
    labelled: bool = True,
    score: Callable[[np.ndarray], Score] | None = None,
) -> Deployment:
    """Take `model` as far as it is quantized. `integer` says that its activations are.

    `score` judges the integer outputs of all test samples.
    """
    x, labels = spread(test, verify_samples)
    arrays = {INPUTS: x, LABELS: labels} if labelled else {INPUTS: x}
    write_files(out, {name: npy_bytes(array) for name, array in arrays.items()})
    done = Deployment(list(arrays))
    if not quantized_layers(model):
        return done
    with monitor.stage("Exporting"):
        example = torch.from_numpy(x[:1])
        export_qonnx(model, example, out / MODEL, description=_fitted(description, model, test))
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
        done.verification = verify(
            graph, x, arrays.get(LABELS), engine, model=model.cpu(), progress=advance
        )
    done.score = score(done.outputs) if score else None
    page = render(graph, DataDescription.of(graph), done.verification, deployed=done.score)
    write_file(out / REPORT, page)
    done.files.append(REPORT)
    return done


def _fitted(description: DataDescription, model: nn.Module, test: Samples) -> DataDescription:
    """A user's model may have more outputs than the data has classes. Those go by number."""
    classes, outputs = list(description.classes), predict(model, test.take(slice(1))).size
    while classes and len(classes) < outputs:
        number = str(len(classes))
        classes.append(f"output {number}" if number in classes else number)
    return replace(description, classes=classes)


def spread(samples: Samples, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced samples, since a test set may be sorted by class."""
    fitting = max(1, _SAVED_INPUT_BYTES // samples.batch(slice(1))[0].nbytes)
    count = min(count, fitting, len(samples))
    return samples.batch(np.arange(count) * len(samples) // count)
