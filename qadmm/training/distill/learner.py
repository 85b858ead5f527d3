"""What the training loop needs of the two kinds of training."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from qadmm.training.distill.trials import Hyperparameters
from qadmm.weights import ModelWeights


class Learner(ABC):
    """The quantized model in training. It is made from a start, and at first it is that start."""

    optimizer: Optimizer
    """From `begin` on. Its one group has all that trains, and its rate is in spacings of the grid."""

    @abstractmethod
    def running(self) -> AbstractContextManager[Any]:
        """In this block the model computes with the present quantized weights. The backward pass belongs in it."""

    @abstractmethod
    def measuring(self) -> AbstractContextManager[Any]:
        """`running`, for the passes that judge the start."""

    @abstractmethod
    def begin(self, values: Hyperparameters, steps: int) -> None:
        """Go back to the start, and make an optimizer for a run with these rates."""

    @abstractmethod
    def finish(self) -> None:
        """End the run on the grid, and free the optimizer."""

    @abstractmethod
    def reset(self) -> None:
        """Go back to the start."""

    @abstractmethod
    def weights(self) -> ModelWeights:
        """The result of the last `finish`, or after `reset` the start."""

    @abstractmethod
    def start(self) -> ModelWeights:
        """The start, with its `floats`."""

    @abstractmethod
    def install(self, weights: ModelWeights) -> None:
        """Let the model hold `weights()` for good."""

    @abstractmethod
    def tensors(self) -> list[Tensor]:
        """What a checkpoint must hold beside the optimizer's state. Resuming copies into them."""
