"""Models and probes for the tests of quantized activations."""

import torch
from torch import nn
from torch.nn import functional as F


class Residual(nn.Module):
    """Its additions, pooling and padding are functions, so no module sees them."""

    def __init__(self):
        super().__init__()
        self.stem, self.stem_norm = nn.Conv2d(3, 8, 3, padding=1), nn.BatchNorm2d(8)
        self.depthwise = nn.Conv2d(8, 8, 3, padding=1, groups=8)
        self.project, self.norm = nn.Conv2d(8, 8, 1, bias=False), nn.BatchNorm2d(8)
        self.down = nn.Conv2d(8, 12, 3, 2, 1)
        self.head = nn.Linear(12, 4)

    def forward(self, x):
        x = F.relu(self.stem_norm(self.stem(x)))
        y = self.norm(self.project(F.relu6(self.depthwise(x), inplace=True)))
        y += x
        y = F.relu(self.down(y) + F.pad(y[:, :, ::2, ::2], (0, 0, 0, 0, 2, 2)))
        return self.head(y.mean((2, 3)))


def images(count=3, size=16, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return [torch.randn(size, 3, 8, 8, generator=generator) for _ in range(count)]


def train_on_images(model, optimizer, steps):
    for step in steps:
        (x,) = images(1, seed=step)
        optimizer.zero_grad()
        F.cross_entropy(model(x), x.mean((2, 3)).argmax(1)).backward()
        optimizer.step()


def layer_inputs(model, *args):
    """What each Linear and convolution really gets, by its name."""
    seen = {}
    handles = [
        module.register_forward_hook(lambda _, inputs, output, name=name: seen.update({name: inputs[0].clone()}))
        for name, module in model.named_modules()
        if isinstance(module, nn.Linear | nn.Conv2d)
    ]
    with torch.no_grad():
        model(*args)
    for handle in handles:
        handle.remove()
    return seen


def hook_count(model):
    return sum(len(module._forward_pre_hooks) + len(module._forward_hooks) for module in model.modules())


def plain_rounding(x, limits):
    """torch's own fake quantization."""
    return torch.fake_quantize_per_tensor_affine(x, limits.scale, int(limits.zero_point), 0, limits.grid.levels - 1)


def ranges(weights):
    return {name: (limits.scale, limits.zero_point) for name, limits in weights.activations.items()}
