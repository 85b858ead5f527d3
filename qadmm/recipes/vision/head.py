"""Fits a new last layer to the features of a pretrained model."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn import functional

from qadmm.model.running import evaluating
from qadmm.recipes.vision.scoring import logits_of


def fit_head(model: nn.Module, batches: Iterable[tuple[Tensor, Tensor]]) -> bool:
    """Solve a logistic regression for the last Linear layer. False if no such layer gives the model's scores.

    A random head's gradients would undo the model's features, and calibration would aim at its noise.
    """
    layer = next((module for module in reversed(list(model.modules())) if isinstance(module, nn.Linear)), None)
    if layer is None:
        return False
    seen: list[tuple[Tensor, Tensor]] = []
    features, labels = [], []
    with evaluating(model), layer.register_forward_hook(lambda _, inputs, output: seen.append((inputs[0], output))):
        for inputs, targets in batches:
            scores = logits_of(model(inputs))
            if len(seen) != 1 or seen[0][1].shape != scores.shape:
                return False
            features.append(seen.pop()[0].clone())
            labels.append(targets)
    _regress(layer, torch.cat(features), torch.cat(labels))
    return True


def _regress(layer: nn.Linear, features: Tensor, labels: Tensor) -> None:
    """Minimise the summed cross-entropy plus ½‖W‖², on features with mean 0 and a mean square of 1."""
    centre = features.mean(0) * (layer.bias is not None)
    spread = (features - centre).square().mean().sqrt().clamp_min(1e-12)
    inputs = (features - centre) / spread
    weight = torch.zeros_like(layer.weight, requires_grad=True)
    bias = weight.new_zeros(len(weight), requires_grad=layer.bias is not None)
    optimizer = torch.optim.LBFGS([weight, bias], max_iter=100, history_size=10, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimizer.zero_grad()
        loss = functional.cross_entropy(functional.linear(inputs, weight, bias), labels)
        loss = loss + weight.square().sum() / (2 * len(labels))
        loss.backward()
        return loss

    optimizer.step(objective)
    with torch.no_grad():
        layer.weight.copy_(weight / spread)
        if layer.bias is not None:
            layer.bias.copy_(bias - layer.weight @ centre)
