"""Turns texts into rows of token numbers."""

from __future__ import annotations

import itertools
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vecq_hw._files import StrPath
from vecq_hw.data.source import MEMORY_LIMIT, read_bytes
from vecq_hw.errors import VecQError

PADDING, UNKNOWN, _FIRST_WORD = 0, 1, 2
_VERSION = 1
_FILE_LIMIT = 64 << 20

# Chinese and Japanese put no spaces between words, so each of their characters is a token.
_UNSPACED = "\u3040-\u30ff\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003134f"
# The vowel signs of Indic and other scripts, which \w leaves out.
_MARKS = "".join(c for c in map(chr, range(0x300, 0x2000)) if unicodedata.category(c)[0] == "M")
_LETTERS = rf"(?:[^\W_{_UNSPACED}]++|[{_MARKS}]++)+"
_TOKEN = re.compile(rf"{_LETTERS}(?:'{_LETTERS})*|[{_UNSPACED}]")
_LINE_BREAK_TAG = re.compile(r"<br\s*/?>")


def split_words(text: str) -> list[str]:
    """Lower-case words and numbers, without punctuation."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = text.replace("\N{RIGHT SINGLE QUOTATION MARK}", "'")
    return _TOKEN.findall(_LINE_BREAK_TAG.sub(" ", text))


@dataclass(frozen=True)
class Vocabulary:
    """Numbers the words of texts. Token 0 pads, and token 1 is any unknown word.

    Args:
        words: The known words, in lower case. The first is token 2.
        length: The tokens that each text is padded or cut to.

    Example:
        >>> sorted(Vocabulary(("good", "film"), length=4).encode(["A good film!"])[0].tolist())
        [0, 1, 2, 3]
    """

    words: tuple[str, ...]
    length: int

    def __len__(self) -> int:
        return _FIRST_WORD + len(self.words)

    @classmethod
    def fit(cls, texts: Iterable[str], size: int, length: int) -> Vocabulary:
        """At most `size` tokens: the commonest words, in alphabetical order where counts tie."""
        if size <= _FIRST_WORD or length < 1:
            raise VecQError(
                f"A vocabulary needs at least {_FIRST_WORD + 1} tokens and a sequence at least 1, "
                f"not {size} and {length}."
            )
        counts = Counter(itertools.chain.from_iterable(map(split_words, texts)))
        if not counts:
            raise VecQError(
                "The texts hold no words. Check that the right column is called 'text'."
            )
        ranked = sorted(counts, key=lambda word: (-counts[word], word))
        return cls(tuple(ranked[: size - _FIRST_WORD]), length)

    def encode(self, texts: Sequence[str]) -> np.ndarray:
        """Texts as token numbers.

        Args:
            texts: A list of texts, even if there is only one.

        Returns:
            One int32 row per text: its last `length` tokens, padded at the start.

        Raises:
            VecQError: If `texts` is a single string, or the rows would take over 4 GiB.

        Example:
            >>> Vocabulary(("good", "film"), length=4).encode(["A good film"]).tolist()
            [[0, 1, 2, 3]]
        """
        if isinstance(texts, str):
            raise VecQError("encode takes a list of texts. Write [text] for a single one.")
        if 4 * len(texts) * self.length > MEMORY_LIMIT:
            raise VecQError(
                f"{len(texts):,} texts of {self.length:,} tokens take over {MEMORY_LIMIT >> 30} "
                "GiB. Use a shorter sequence or fewer texts."
            )
        numbers = {word: number for number, word in enumerate(self.words, _FIRST_WORD)}
        rows = np.full((len(texts), self.length), PADDING, np.int32)
        for row, text in zip(rows, texts, strict=True):
            words = split_words(text)[-self.length :]
            row[self.length - len(words) :] = [numbers.get(word, UNKNOWN) for word in words]
        return rows

    def to_json(self) -> str:
        """The text of a vocabulary.json, which `load` reads."""
        content = {"version": _VERSION, "length": self.length, "words": self.words}
        return json.dumps(content, ensure_ascii=False, indent=0) + "\n"

    @classmethod
    def load(cls, path: StrPath) -> Vocabulary:
        """Read what `to_json` wrote.

        Args:
            path: A vocabulary.json, such as the one in a training run's folder.

        Returns:
            The vocabulary.

        Raises:
            VecQError: If the file cannot be read, is no vocabulary, or is from a newer release.

        Example:
            >>> from pathlib import Path
            >>> _ = Path("vocabulary.json").write_text(Vocabulary(("good",), length=4).to_json())
            >>> Vocabulary.load("vocabulary.json").words
            ('good',)
        """
        try:
            content = json.loads(read_bytes(Path(path), _FILE_LIMIT))
        except (ValueError, RecursionError):
            content = None
        match content:
            case {"version": int(version)} if version > _VERSION:
                raise VecQError(f"{path} comes from a newer vecq-hw. Upgrade to read it.")
            case {"version": 1, "length": int(length), "words": list(words)}:
                if length > 0 and all(isinstance(word, str) for word in words):
                    return cls(tuple(words), length)
        raise VecQError(f"{path} is no vocabulary. Give the vocabulary.json that training wrote.")
