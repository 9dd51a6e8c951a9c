"""Readers for users' inputs, labels and data sets."""

from vecq_hw.data.dataset import Dataset, read_dataset, read_text_dataset
from vecq_hw.data.description import DataDescription
from vecq_hw.data.readers import read_inputs, read_labels
from vecq_hw.data.samples import Samples
from vecq_hw.data.source import DataWarning
from vecq_hw.data.vocabulary import Vocabulary

__all__ = [
    "DataDescription",
    "DataWarning",
    "Dataset",
    "Samples",
    "Vocabulary",
    "read_dataset",
    "read_inputs",
    "read_labels",
    "read_text_dataset",
]
