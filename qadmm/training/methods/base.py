"""The interface of a training method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic

from torch import Tensor
from torch.optim import Optimizer

from qadmm.training.options import Options
from qadmm.training.piece import Piece
from qadmm.training.stack import Stack
from qadmm.training.state import S
from qadmm.weights import QuantizedWeight


class TrainingMethod(ABC, Generic[S]):
    """The work around each step of the base optimizer. Unless a method says otherwise, the parameter is x itself.

    `step` arguments count the steps done before the current one. `stacks` are those that train.
    """

    starts_on_grid = False
    """Whether the very first gradient is taken at the grid point."""

    hard_from_step = 0
    """The step from which stopping early costs little."""

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    def start(self, weight: QuantizedWeight, x: Tensor) -> S:
        """The whole state of a layer whose y is `weight` and whose float weight is `x`."""

    def start_calibrated(self, weight: QuantizedWeight, x: Tensor) -> S:
        """`start`, where `weight` is calibrated, the model holds it already, and `x` is the weight from before."""
        return self.start(weight, weight.dequantize())

    def place(self, stacks: Sequence[Stack[S]], step: int) -> None:
        """Set the parameters to the point where the next gradient is to be taken."""
        for stack in stacks if self.starts_on_grid else ():
            stack.write_y()

    def adjust_gradients(self, stacks: Sequence[Stack[S]], step: int, evaluation: int | None) -> Tensor | None:
        """Add the method's own terms to the gradients.

        `evaluation` counts the calls within one step of an optimizer that drives its own closure, such as L-BFGS.
        Only then is it not None, and only then is the value of the terms returned.
        """
        return None

    def limit_step(self, base: Optimizer) -> None:
        """After a calibrated start: shorten the gradients of any of the base optimizer's parameters."""

    def before_step(self, stacks: Sequence[Stack[S]], step: int) -> None:
        """Called just before the base optimizer changes the parameters."""

    def abandon_step(self, stacks: Sequence[Stack[S]]) -> None:
        """Undo `before_step`, because the base optimizer failed."""

    def after_step(self, stacks: Sequence[Stack[S]], step: int) -> None:
        """Called once the base optimizer has changed the parameters."""

    def x(self, stack: Stack[S], piece: Piece) -> Tensor:
        """The float weights."""
        return piece.read()

    def penalty(self, stack: Stack[S], step: int) -> Tensor | float | None:
        """ρ, as one number or one for each layer, if the method has it."""
        return None
