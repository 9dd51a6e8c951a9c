"""Small networks with norms and attention, trained in float and quantized with no more training.

Text encoders learn IMDB reviews, and the others Fashion-MNIST.
"""

from dataclasses import replace

import torch
from torch import nn

import vecq_hw
from benchmarks import imdb
from benchmarks.accuracy import FASHION_MNIST, Study, parser
from vecq_hw.training import Recipe
from vecq_hw.verify import verify

RECIPE = Recipe(epochs=2, learning_rate=5e-3)
WORDS_READ = 48


class TextEncoder(nn.Module):
    """Two layers on the last words of a review. Padding is masked, and the last word is read."""

    def __init__(self, norm_first, width=32):
        super().__init__()
        self.words, self.places = nn.Embedding(imdb.WORDS, width), nn.Embedding(WORDS_READ, width)
        for table in (self.words, self.places):
            nn.init.normal_(table.weight, std=0.05)
        layer = nn.TransformerEncoderLayer(width, 2, 64, 0, batch_first=True, norm_first=norm_first)
        self.encoder = nn.TransformerEncoder(layer, 2, nn.LayerNorm(width), False)
        self.fc = nn.Linear(width, 2)

    def forward(self, tokens):
        x = self.words(tokens) + self.places(torch.arange(tokens.size(1)))
        return self.fc(self.encoder(x, src_key_padding_mask=tokens == 0)[:, -1])


def pre_norm_text():
    return TextEncoder(norm_first=True)


def post_norm_text():
    return TextEncoder(norm_first=False)


class ConvNeXtBlock(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.depthwise = nn.Conv2d(width, width, 5, padding=2, groups=width)
        wide = 2 * width
        layers = nn.LayerNorm(width), nn.Linear(width, wide), nn.GELU(), nn.Linear(wide, width)
        self.pointwise, self.gain = nn.Sequential(*layers), nn.Parameter(torch.full([width], 0.1))

    def forward(self, x):
        y = self.pointwise(self.depthwise(x).permute(0, 2, 3, 1)) * self.gain
        return x + y.permute(0, 3, 1, 2)


def convnext():
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.LayerNorm(32), nn.Linear(32, 10)
    return nn.Sequential(nn.Conv2d(1, 32, 4, 4), ConvNeXtBlock(32), ConvNeXtBlock(32), *head)


def group_norm_cnn():
    layers = []
    for inputs, outputs in ((1, 16), (16, 32), (32, 32)):
        layers += nn.Conv2d(inputs, outputs, 3, 2, 1), nn.GroupNorm(8, outputs), nn.ReLU()
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(512, 10))


def reviews(folder):
    parts = imdb.split(imdb.REVIEWS, validation=False)
    return [replace(part, inputs=part.inputs[:, -WORDS_READ:]) for part in parts]


NETWORKS = {
    **dict.fromkeys((group_norm_cnn, convnext)),
    **dict.fromkeys((pre_norm_text, post_norm_text), reviews),
}


def main():
    arguments = parser(__doc__, FASHION_MNIST)
    arguments.add_argument("--only", nargs="+", choices=[build.__name__ for build in NETWORKS])
    options = arguments.parse_args()
    for build, read in NETWORKS.items():
        if options.only and build.__name__ not in options.only:
            continue
        study = Study(options, read)
        model, samples = study.pretrained(build, RECIPE), study.calibration()
        study.example, figures = samples[:1], [f"float {study.percent(model):.2f} %"]
        for k in (8, 4):
            quantized = vecq_hw.quantize(model, samples[:1], k, calibration=samples, progress=False)
            path = study.exported(quantized, f"{build.__name__}-w{k}a8")
            figures.append(f"W{k}A8 {study.integer_percent(path):.2f} %")
        result = verify(path, samples[:8].numpy(), engine="c", model=quantized)
        print(
            f"{build.__name__}: {', '.join(figures)}; {result.difference or 'verified'}", flush=True
        )


if __name__ == "__main__":
    main()
