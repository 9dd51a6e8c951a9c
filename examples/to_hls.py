"""The whole way: a torch model, trained with 2-bit VecQ weights, to a checked HLS project."""

from pathlib import Path

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

import vecq_hw
from vecq_hw.hardware import make_plan

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images[:, None] / 16, dtype=torch.float32)
labels = torch.tensor(digits.target)
train, test = torch.randperm(len(images)).split(1500)

model = nn.Sequential(
    nn.Conv2d(1, 16, 3, padding=1, bias=False),
    nn.BatchNorm2d(16),
    nn.ReLU(),
    nn.MaxPool2d(2),
    nn.Flatten(),
    nn.Linear(256, 10),
)
qmodel = vecq_hw.quantize(model, images[:1], weight_bits=2, act_bits=4).train()
optimizer = torch.optim.Adam(qmodel.parameters(), 0.01)
for batch in train.repeat(5).split(50):
    optimizer.zero_grad()
    nn.functional.cross_entropy(qmodel(images[batch]), labels[batch]).backward()
    optimizer.step()
vecq_hw.export_qonnx(qmodel.eval(), images[:1], "digits.onnx")

graph = vecq_hw.compile_qonnx("digits.onnx")
x = images[test].numpy()
reference = vecq_hw.simulate(graph, x)
hardware = vecq_hw.simulate(graph, x, engine="hls")
assert np.array_equal(hardware, reference)
print(f"HLS equals numpy; accuracy {np.mean(hardware.argmax(1) == labels[test].numpy()):.1%}")

plan = make_plan(graph, fps=100_000, part="PYNQ-Z2")
vecq_hw.generate(graph, "hls", Path("digits_hls"), plan=plan)
print(f"digits_hls/: {plan.cycles} cycles per frame, an estimated {plan.resources.luts:,.0f} LUTs")
