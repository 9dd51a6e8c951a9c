"""Converts a trained float model to W2A8: first by calibration alone, then with fine-tuning."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn

import vecq_hw
from vecq_hw.verify import verify


class Residual(nn.Module):
    def __init__(self):
        super().__init__()
        self.stem = nn.Conv2d(1, 12, 3, padding=1)
        self.conv = nn.Conv2d(12, 12, 3, padding=1, bias=False)
        self.norm = nn.BatchNorm2d(12)
        self.head = nn.Linear(12 * 4 * 4, 10)

    def forward(self, x):
        x = F.relu(self.stem(x))
        x = F.max_pool2d(F.relu(x + self.norm(self.conv(x))), 2)
        return self.head(x.view(x.size(0), -1))


def train(model, epochs, rate):
    optimizer = torch.optim.Adam(model.train().parameters(), lr=rate)
    for _ in range(epochs):
        for rows in torch.randperm(len(x_train)).split(64):
            optimizer.zero_grad()
            F.cross_entropy(model(x_train[rows]), y_train[rows]).backward()
            optimizer.step()


def accuracy(model):
    return (model.eval()(x_test).argmax(1) == y_test).float().mean().item()


torch.manual_seed(0)
digits = load_digits()
images = (digits.images[:, None] / 16).astype("float32")
data = train_test_split(images, digits.target, random_state=0)
x_train, x_test, y_train, y_test = map(torch.from_numpy, data)

model = Residual()
train(model, epochs=6, rate=0.01)
print(f"float:       {accuracy(model):.1%}")

qmodel = vecq_hw.quantize(model, x_train[:1], weight_bits=2, act_bits=8, calibration=x_train[:500])
print(f"calibrated:  {accuracy(qmodel):.1%}")
print(vecq_hw.compare(model, qmodel, x_test, y_test))

train(qmodel, epochs=3, rate=0.002)
print(f"fine-tuned:  {accuracy(qmodel):.1%}")

vecq_hw.export_qonnx(qmodel, x_train[:1], "converted.onnx")
result = verify(vecq_hw.compile_qonnx("converted.onnx"), x_test.numpy(), y_test.numpy())
print(f"in integers: {result.integer_accuracy:.1%}")
if not result.passed:
    raise SystemExit(str(result.difference))
