"""The paper's two text classifiers, as float models that take token numbers."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence

from torch import Tensor, nn

from vecq_hw.errors import VecQError

_KERNEL, _POOL = 5, 4
_EMBEDDING_RANGE = 0.05


class _TextClassifier(nn.Module):
    """Embedding, an optional convolution, an LSTM, and `head` on its last hidden state."""

    def __init__(
        self,
        vocabulary: int,
        width: int,
        features: nn.Module | None,
        lstm: nn.LSTM,
        head: nn.Module,
    ) -> None:
        super().__init__()
        self.embedding = nn.Embedding(vocabulary, width)
        self.features, self.lstm, self.head = features, lstm, head
        # Under torch's N(0, 1), a rare word would keep a large random vector.
        nn.init.uniform_(self.embedding.weight, -_EMBEDDING_RANGE, _EMBEDDING_RANGE)
        # Forget gates start open, so that the start of a text gets a gradient.
        nn.init.ones_(lstm.get_parameter("bias_ih_l0")[lstm.hidden_size : 2 * lstm.hidden_size])

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.embedding(tokens)
        if self.features is not None:
            x = self.features(x.transpose(1, 2)).transpose(1, 2)
        _, (hidden, _) = self.lstm(x)
        return self.head(hidden[-1])


def conv_lstm(
    shape: Sequence[int] = (200,),
    classes: int = 2,
    vocabulary: int = 20_000,
    *,
    widths: tuple[int, int, int] = (128, 64, 70),
) -> nn.Module:
    """128E-64C5-MP4-70LSTM-1Sigmoid, for IMDB.

    Args:
        shape: (length,) of one row of token numbers.
        classes: The number of classes.
        vocabulary: The number of distinct tokens.
        widths: Those of the embedding, the convolution and the LSTM.

    Returns:
        A new float model that gives logits: just one for two classes.

    Raises:
        VecQError: If `shape` is not that of a row of at least 8 tokens.

    Example:
        >>> conv_lstm((20,), vocabulary=100)(torch.zeros(3, 20, dtype=torch.long)).shape
        torch.Size([3, 1])
    """
    _check(shape, shortest=_KERNEL + _POOL - 1)
    embedding, channels, hidden = widths
    features = OrderedDict(
        dropout=nn.Dropout(0.25),
        conv=nn.Conv1d(embedding, channels, _KERNEL),
        relu=nn.ReLU(),
        pool=nn.MaxPool1d(_POOL),
    )
    lstm = nn.LSTM(channels, hidden, batch_first=True)
    head = nn.Linear(hidden, 1 if classes == 2 else classes)
    return _TextClassifier(vocabulary, embedding, nn.Sequential(features), lstm, head)


def plain_lstm(
    shape: Sequence[int] = (200,),
    classes: int = 10,
    vocabulary: int = 5_000,
    *,
    widths: tuple[int, int, int] = (128, 128, 128),
) -> nn.Module:
    """128E-128LSTM-128FC-10Softmax, for THUCNews.

    Args:
        shape: (length,) of one row of token numbers.
        classes: The number of classes.
        vocabulary: The number of distinct tokens.
        widths: Those of the embedding, the LSTM and the hidden dense layer.

    Returns:
        A new float model that gives logits.

    Raises:
        VecQError: If `shape` is not that of a row of tokens.

    Example:
        >>> plain_lstm((20,), vocabulary=100)(torch.zeros(3, 20, dtype=torch.long)).shape
        torch.Size([3, 10])
    """
    _check(shape, shortest=1)
    embedding, hidden, dense = widths
    lstm = nn.LSTM(embedding, hidden, batch_first=True)
    head = OrderedDict(fc1=nn.Linear(hidden, dense), relu=nn.ReLU(), fc2=nn.Linear(dense, classes))
    return _TextClassifier(vocabulary, embedding, None, lstm, nn.Sequential(head))


def _check(shape: Sequence[int], shortest: int) -> None:
    if len(shape) != 1 or shape[0] < shortest:
        raise VecQError(
            f"This network takes rows of at least {shortest} token numbers, and the samples have "
            f"shape {tuple(shape)}. Give it a labelled text CSV, with a long enough sequence."
        )
