"""Small trained models, and the measure that these tests judge by."""

import functools

import torch
from sklearn.datasets import load_digits
from torch import nn

import vecq_hw


def relative_error(got, wanted):
    got, wanted = torch.as_tensor(got).detach(), wanted.detach()
    return ((got - wanted).norm() / (wanted - wanted.mean(0)).norm()).item()


def in_integers(qmodel, x, folder):
    vecq_hw.export_qonnx(qmodel, x[:1], folder / "model.onnx")
    return torch.from_numpy(
        vecq_hw.simulate(vecq_hw.compile_qonnx(folder / "model.onnx"), x.numpy())
    )


def train(model, x, y, steps, rate=0.01):
    optimizer = torch.optim.Adam(model.parameters(), rate)
    for rows in torch.randint(len(x), (steps, 48), generator=torch.Generator().manual_seed(0)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x[rows]), y[rows]).backward()
        optimizer.step()
    return model.eval()


@functools.cache
def digits():
    """Training images and labels, then the test set's."""
    data = load_digits()
    x, y = torch.tensor(data.images[:, None] / 16).float(), torch.tensor(data.target)
    order = torch.randperm(len(x), generator=torch.Generator().manual_seed(0))
    return x[order[:1300]], y[order[:1300]], x[order[1300:]], y[order[1300:]]


@functools.cache
def separable():
    """Depthwise layers without a bias of their own, which few bits harm most."""
    torch.manual_seed(0)
    layers = []
    for inputs, size, groups in [(1, 3, 1), (16, 3, 16), (16, 1, 1), (16, 3, 16), (16, 1, 1)]:
        conv = nn.Conv2d(inputs, 16, size, padding=size // 2, groups=groups, bias=False)
        layers += [conv, nn.BatchNorm2d(16), nn.ReLU6()]
    model = nn.Sequential(*layers, nn.AvgPool2d(4), nn.Flatten(), nn.Linear(64, 10))
    return train(model, *digits()[:2], steps=150)


def accuracy(outputs):
    return (outputs.argmax(1) == digits()[3]).double().mean().item()
