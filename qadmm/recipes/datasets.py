"""The import path that the examples use for `qadmm.recipes.vision.datasets`."""

from qadmm.recipes.vision.config import DataConfig
from qadmm.recipes.vision.datasets import SAMPLE, Dataset, Split, download_mnist, open_dataset

__all__ = ["SAMPLE", "DataConfig", "Dataset", "Split", "download_mnist", "open_dataset"]
