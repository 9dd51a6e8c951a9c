"""The whole of `vecq-hw train` and `vecq-hw quantize`: from the data to a verified model."""

from __future__ import annotations

import functools
import json
from dataclasses import asdict, dataclass, replace
from typing import Any

from vecq_hw._files import write_files
from vecq_hw.data import DataDescription, Dataset
from vecq_hw.data.scores import Score
from vecq_hw.quant import quantized_layers
from vecq_hw.training import folder, judging
from vecq_hw.training.checkpoint import RunRecord, save_checkpoint
from vecq_hw.training.deployment import deploy
from vecq_hw.training.initial import InitialWeights
from vecq_hw.training.job import Job, data_lines, read_data, task_of, with_all_classes
from vecq_hw.training.loop import predict
from vecq_hw.training.monitor import Monitor
from vecq_hw.training.processes import process_group, rank_and_count
from vecq_hw.training.run import TrainingRun
from vecq_hw.training.settings import FLOAT
from vecq_hw.training.start import Start, resumed, started
from vecq_hw.verify import Verification


@dataclass(frozen=True)
class Outcome:
    """`scores` are on all test samples, by run: "original", "torch" and "integer"."""

    figures: dict[str, Any]
    scores: dict[str, Score]
    verification: Verification | None


def run_job(job: Job, monitor: Monitor) -> Outcome | None:
    """Only the first of several processes exports, and the others give None.

    After Ctrl-C or SIGTERM in training, this saves the checkpoint and raises KeyboardInterrupt.
    """
    earlier = folder.earlier_run(
        job.out, job.settings, text=job.data.text, resume=job.resume, overwrite=job.overwrite
    )
    stored = earlier if job.resume else None
    init = InitialWeights.read(job.init) if job.init and not stored else None
    known = stored.record.description if stored else init.description if init else DataDescription()
    data = read_data(job, known)
    digests = folder.data_digest(data), init.digest if init else ""
    task = task_of(data)
    if init and not job.settings.trained:
        task = init.completed(task, job.settings.architecture)
        data = with_all_classes(data, task, job)
        task = replace(task, classes=tuple(data.classes))
    record = RunRecord(job.settings, task, data.description, *digests)
    if stored:
        folder.require_resumable(job.out, stored, record, data)
        record = replace(record, init_digest=stored.record.init_digest)
    elif earlier:
        folder.require_repeated(job.out, earlier, record, data, job.init)
    with process_group(job.device) as device:
        first = rank_and_count()[0] == 0
        monitor = monitor if first else Monitor()
        for line in data_lines(data):
            monitor.say(line)
        start = (
            resumed(stored) if stored else started(job.settings, record.task, data, init, monitor)
        )
        record = replace(record, settings=start.settings)
        losses = []
        if job.settings.trained:
            losses = TrainingRun(start, record, data.train, job.out, device, stored).train(monitor)
        elif first:
            with folder.replacing_run(job.out):
                save_checkpoint(job.out / folder.CHECKPOINT, record, start.model, start.original)
    return _finish(job, start, data, losses, monitor) if first else None


def _finish(
    job: Job, start: Start, data: Dataset, losses: list[float], monitor: Monitor
) -> Outcome:
    files = {folder.CLASSES: json.dumps(list(data.classes), indent=1)} if data.classes else {}
    if data.description.vocabulary:
        files[folder.VOCABULARY] = data.description.vocabulary.to_json()
    write_files(job.out, files)
    models = {"original": start.original, "torch": start.model}
    with monitor.stage("Testing"):
        outputs = {run: predict(m, data.test) for run, m in models.items() if m is not None}
    name = job.data.path.resolve().name
    scores = {run: judging.score(data, name, y) for run, y in outputs.items() if data.labelled}
    description = data.description
    if start.original is not None:
        with monitor.stage("Ranking the quantizers"):
            harms = judging.harms(start.original, start.model, data.test)
        found = scores.get("original"), scores.get("torch")
        description = replace(description, original=found[0], quantized=found[1], harms=harms)
    done = deploy(
        start.model,
        data.test,
        job.out,
        monitor,
        description,
        verify_samples=job.verify_samples,
        integer=job.settings.act_bits != FLOAT,
        labelled=data.labelled,
        score=functools.partial(judging.score, data, name) if data.labelled else None,
    )
    if done.score:
        scores["integer"] = done.score
    same = None
    if "original" in outputs and data.classes:
        final = outputs["torch"] if done.outputs is None else done.outputs
        same = judging.agreement(outputs["original"], final)
    with monitor.stage("Comparing with the float model"):
        warning = judging.warn_if_far(start, data, scores)
    layers = quantized_layers(start.model)
    figures = {
        "losses": losses,
        "features": list(data.description.features),
        "label_columns": list(data.description.label_columns),
        "left_out": dict(data.left_out),
        "test_samples": len(data.test),
        "held_out": data.held_out,
        **{
            f"{run}_accuracy": scores[run].accuracy if run in scores else None
            for run in ("original", "torch", "integer")
        },
        "original_agreement": same,
        "accuracy_warning": warning,
        "errors": {run: list(map(asdict, s.errors)) for run, s in scores.items() if s.errors},
        "weight_bits": {name: layer.bits for name, layer in layers.items()},
        "weight_bytes": sum((k.bits * k.weight.numel() + 7) // 8 for k in layers.values()),
        "verification": None if done.verification is None else done.verification.to_json(),
        "files": [folder.CHECKPOINT, *files, *done.files],
    }
    return Outcome(figures, scores, done.verification)
