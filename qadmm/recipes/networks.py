"""The import path that the examples use for `qadmm.recipes.vision.networks`, and that pickled models name."""

from qadmm.recipes.vision.networks import CifarResNet, _ResidualBlock, mlp

__all__ = ["CifarResNet", "_ResidualBlock", "mlp"]
