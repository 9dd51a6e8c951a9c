"""A GRU that recognises spoken digits, trained with VecQ weights and streamed through generated C.

    python examples/keyword_spotter.py FOLDER

FOLDER holds the Free Spoken Digit Dataset (Jackson et al., CC BY-SA 4.0), as WAV files named
DIGIT_SPEAKER_INDEX or as a tar archive of them. Indices 0 to 4 are the test set, and 5 to 9 the
validation set. With no folder, the example runs briefly on made-up whistles.
"""

import argparse
import io
import re
import subprocess
import tarfile
import wave
from pathlib import Path

import numpy as np
import torch
from torch import nn

import vecq_hw

RATE, WINDOW, HOP = 8000, 256, 160
BANDS, FRAMES, WIDTH = 24, 40, 64


class Spotter(nn.Module):
    """Takes any number of frames and the state so far. Gives the scores and the next state."""

    def __init__(self, features):
        super().__init__()
        self.register_buffer("mean", features.mean((0, 1)))
        self.register_buffer("spread", features.std((0, 1)))
        self.gru = nn.GRU(BANDS, WIDTH, batch_first=True)
        self.head = nn.Linear(WIDTH, 10)

    def forward(self, frames, state):
        _, state = self.gru((frames - self.mean) / self.spread, state[None])
        return self.head(state[0]), state[0]


def wav_files(folder):
    """Each name and content, also from archives."""
    for path in sorted(folder.rglob("*")):
        if path.suffix == ".wav":
            yield path.name, path.read_bytes()
        elif ".tar" in path.suffixes:
            with tarfile.open(path) as archive:
                files = (member for member in archive if member.isfile())
                yield from ((Path(m.name).name, archive.extractfile(m).read()) for m in files)


def recordings(folder):
    """The digit, the index and the samples of each."""
    for name, content in sorted(dict(wav_files(folder)).items()):
        if found := re.fullmatch(r"(\d)_.+_(\d+)\.wav", name):
            with wave.open(io.BytesIO(content)) as sound:
                if sound.getparams()[:3] != (1, 2, RATE):
                    raise SystemExit(f"{name} is not 16-bit mono sound at {RATE} Hz.")
                samples = np.frombuffer(sound.readframes(sound.getnframes()), "<i2")
            yield int(found[1]), int(found[2]), samples / 32768


def whistles():
    random, time = np.random.default_rng(0), np.arange(RATE // 2) / RATE
    for digit, index in np.ndindex(10, 24):
        pitch = 300 * 1.3**digit * random.uniform(0.95, 1.05)
        yield digit, index, np.sin(2 * np.pi * pitch * time) + random.normal(0, 0.1, len(time))


def log_mel(sounds):
    """(recordings, frames, bands). Each is cut to 0.8 s, or has silence put before it."""
    length = WINDOW + (FRAMES - 1) * HOP
    padded = np.stack([np.pad(x[:length], (max(0, length - len(x)), 0)) for x in sounds])
    windows = torch.tensor(padded, dtype=torch.float32).unfold(1, WINDOW, HOP)
    power = torch.fft.rfft(windows * torch.hann_window(WINDOW)).abs().square()
    mel = torch.log1p(torch.linspace(0, RATE / 2, WINDOW // 2 + 1) / 700)
    place = (BANDS + 1) * mel / mel[-1]
    filters = (1 - (place[:, None] - torch.arange(1, BANDS + 1)).abs()).relu()
    return (power @ filters + 1e-5).log()


def silence(x):
    """The state before the first frame."""
    return torch.zeros(len(x), WIDTH)


def train(model, x, labels, epochs, learning_rate):
    batches = torch.cat([torch.randperm(len(x)) for _ in range(epochs)]).split(48)
    optimizer = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, learning_rate, len(batches))
    model.train()
    for batch in batches:
        louder = x[batch] + 0.5 * torch.randn(len(batch), 1, 1)
        scores, _ = model(louder + 0.5 * torch.randn_like(louder), silence(batch))
        optimizer.zero_grad()
        nn.functional.cross_entropy(scores, labels[batch], label_smoothing=0.1).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimizer.step()
        schedule.step()
    model.eval()


def compiled(qmodel, x, path):
    """The integer graph that takes as many frames per call as `x` has."""
    vecq_hw.export_qonnx(qmodel, (x[:1], silence(x[:1])), path)
    return vecq_hw.compile_qonnx(path)


def streamed(graph, x, folder):
    """The last scores of each recording, from keyword_spotter.c and the generated network."""
    vecq_hw.generate(graph, "c", folder, name="spotter")
    score_type = re.search(r"(\w+) \*output0", (folder / "spotter.h").read_text())[1]
    sources = [Path(__file__).with_suffix(".c"), folder / "spotter.c", folder / "spotter_edges.c"]
    program = folder.resolve() / "listen"
    flags = ["-O2", f"-DSCORE_TYPE={score_type}", "-I", folder, "-o", program]
    subprocess.run(["cc", *flags, *sources, "-lm"], check=True)
    scores = subprocess.check_output([program, str(FRAMES)], input=x.numpy().tobytes())
    return np.frombuffer(scores, np.float32).reshape(len(x), -1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path, help="The recordings.")
    parser.add_argument("--weight-bits", type=int, default=2)
    parser.add_argument("--epochs", type=int, help="In float, and as many quantized. Default: 25.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("spotter"))
    options = parser.parse_args()
    epochs = options.epochs or (25 if options.folder else 3)
    torch.manual_seed(options.seed)

    found = list(recordings(options.folder) if options.folder else whistles())
    if len({min(index // 5, 2) for _, index, _ in found}) < 3:
        parser.error(f"{options.folder} lacks DIGIT_SPEAKER_INDEX.wav files with indices 0 to 10.")
    digits, indices, sounds = zip(*found, strict=True)
    x, labels, index = log_mel(sounds), torch.tensor(digits), torch.tensor(indices)
    training, parts = index >= 10, {"validation": index // 5 == 1, "test": index < 5}

    model = Spotter(x[training])
    train(model, x[training], labels[training], epochs, 1e-2)
    qmodel = vecq_hw.quantize(model, (x[:1], silence(x[:1])), options.weight_bits, act_bits=8)
    train(qmodel, x[training], labels[training], epochs, 4e-3)

    options.out.mkdir(parents=True, exist_ok=True)
    whole = compiled(qmodel, x, options.out / "whole.onnx")
    step = compiled(qmodel, x[:, :1], options.out / "step.onnx")
    x, labels = x[~training], labels[~training]
    integer, _ = vecq_hw.simulate(whole, [x.numpy(), silence(x).numpy()]).values()
    if not np.array_equal(streamed(step, x, options.out / "c"), integer):
        raise SystemExit("The C program differs from the simulator.")
    print(f"A frame at a time, the C program gives the simulator's bits on {len(x)} recordings.")
    print(f"Weights: {step.weight_bits // 8:,} bytes. MACs per frame: {step.macs:,}.")
    for name, part in parts.items():
        a, b = (
            (torch.as_tensor(scores).argmax(1) == labels)[part[~training]].float().mean()
            for scores in (model(x, silence(x))[0], integer)
        )
        print(f"Accuracy, {name}: float {a:.2%}, W{options.weight_bits}A8 in integers {b:.2%}")


if __name__ == "__main__":
    main()
