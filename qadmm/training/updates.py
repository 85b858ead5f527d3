"""What ADMMQuantizer asks of a method, and the paper's three baselines."""

from collections.abc import Sequence

from torch import Tensor

from qadmm.distributed import local, whole
from qadmm.training.layer import Layer, Piece
from qadmm.training.options import Options
from qadmm.weights import QuantizedWeight


class Update:
    """A method's work around each step of the base optimizer. As it stands this is GD+Proj, which only rounds.

    `step` arguments count the steps done before the current one.
    """

    starts_on_grid = False
    """Whether the very first gradient is taken at the grid point."""

    settled_at = 0
    """The step from which stopping early costs little."""

    def __init__(self, options: Options) -> None:
        self.options = options

    def start(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        """Make the layer's state for y = `weight`. `x` is the whole float weight."""
        layer.set_weight(weight)

    def start_calibrated(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        """`start`, where `weight` is calibrated, the model holds it already, and `x` is the weight from before."""
        self.start(layer, weight, weight.dequantize())

    def place(self, layers: Sequence[Layer], step: int) -> None:
        """Set the parameters to the point where the next gradient is to be taken."""

    def adjust_gradients(self, layers: Sequence[Layer], step: int, evaluation: int | None) -> Tensor | None:
        """Add the method's own terms to the gradients.

        `evaluation` counts the calls within one step of an optimizer that drives its own closure, such as L-BFGS.
        Only then is it not None, and only then is the value of the terms returned.
        """
        return None

    def before_step(self, layers: Sequence[Layer], step: int) -> None:
        """Called just before the base optimizer changes the parameters."""

    def abandon_step(self, layers: Sequence[Layer]) -> None:
        """Undo `before_step`, because the base optimizer failed."""

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        """Called once the base optimizer has changed the parameters."""

    def x(self, piece: Piece) -> Tensor:
        """The float weights."""
        return piece.parameter.to(piece.layer.dtype)

    def penalty(self, layer: Layer, step: int) -> float | Tensor | None:
        """ρ, if the method has one."""
        return None

    def result(self, layer: Layer) -> QuantizedWeight:
        """The whole discrete weight, if training ended now."""
        return QuantizedWeight.nearest(whole(layer.parameter), layer.grid, layer.layout)


class ProjectedGradient(Update):
    """PGD: round the weights after each step, or after each `round_length` steps."""

    starts_on_grid = True

    def place(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            layer.write_y()

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        if (step + 1) % (self.options.round_length or 1) == 0:
            for layer in layers:
                layer.project(local(layer.parameter))
            self.place(layers, step + 1)

    def result(self, layer: Layer) -> QuantizedWeight:
        return layer.weight() if (self.options.round_length or 1) == 1 else super().result(layer)


class LatentUpdate(Update):
    """A method that keeps x in the state, because the parameter holds another point.

    The base optimizer steps from that other point, and x moves by the same amount. So x stays in float32 beside a
    half-precision parameter, and an optimizer that calls its closure several times needs no special care.
    """

    def start(self, layer: Layer, weight: QuantizedWeight, x: Tensor) -> None:
        layer.set_weight(weight)
        layer.put("latent", x)

    def before_step(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            layer.state["latent"].sub_(local(layer.parameter))

    def abandon_step(self, layers: Sequence[Layer]) -> None:
        for layer in layers:
            layer.state["latent"].add_(local(layer.parameter))

    def x(self, piece: Piece) -> Tensor:
        return piece["latent"]

    def result(self, layer: Layer) -> QuantizedWeight:
        return layer.weight()


class BinaryConnect(LatentUpdate):
    """Courbariaux et al.'s straight-through method: take the gradient at P(x) and apply it to x.

    On a grid without a scale, x is clipped to the grid's range, as published. Clipping would shrink a fitted scale.
    """

    starts_on_grid = True

    def place(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            layer.write_y()

    def after_step(self, layers: Sequence[Layer], step: int) -> None:
        for layer in layers:
            x = layer.state["latent"].add_(local(layer.parameter))
            if not layer.grid.scaled:
                x.clamp_(*layer.grid.bounds)
            layer.project(x)
        self.place(layers, step + 1)
