"""A small teacher, its batches, and measures that share no code with the product."""

import itertools

import torch
from torch import nn
from torch.nn import functional as F

import qadmm


def teacher(seed=0):
    torch.manual_seed(seed)
    layers = [nn.Linear(12, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.5), nn.Linear(32, 31), nn.LayerNorm(31)]
    model = nn.Sequential(*layers, nn.ReLU(), nn.Linear(31, 7))
    model[1].running_var.fill_(0.4)
    nn.init.normal_(model[-1].weight, std=0.4)
    return model


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.depthwise, self.first = nn.Conv2d(8, 8, 3, padding=1, groups=8, bias=False), nn.BatchNorm2d(8)
        self.project, self.second = nn.Conv2d(8, 8, 1, bias=False), nn.BatchNorm2d(8)

    def forward(self, x):
        return x + self.second(self.project(F.relu(self.first(self.depthwise(x)), inplace=True)))


def convolutional(seed=0):
    torch.manual_seed(seed)
    stem = nn.Conv2d(3, 8, 3, 2), nn.BatchNorm2d(8), nn.ReLU(inplace=True)
    model = nn.Sequential(*stem, Block(), Block(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 7))
    nn.init.normal_(model[-1].weight)
    with torch.no_grad():
        for batch in images(20, seed=7):  # gives BatchNorm its statistics
            model(batch)
    return model


def two_stages(seed=0):
    """Modules 0 to 3 work at a higher resolution than the block after them."""
    model = convolutional(seed)
    return nn.Sequential(*model[:4], nn.Sequential(nn.AvgPool2d(2), model[4]), *model[5:]).eval()


def images(count=10, size=8, seed=0):
    """Each has a colour of its own, which pooling does not average away."""
    noise = torch.randn(2, count, size, 3, 9, 9, generator=torch.Generator().manual_seed(seed))
    return list(noise[0] + noise[1, ..., :1, :1])


def batches(count=24, size=64, seed=0):
    return list(torch.randn(count, size, 12, generator=torch.Generator().manual_seed(seed)))


def distill(model, data=None, grid="ternary", **options):
    options = {"steps": 60, "progress": False} | options
    return qadmm.distill(model, batches() if data is None else data, None if "start" in options else grid, **options)


@torch.no_grad()
def divergence(model, float_model, inputs=None):
    inputs = torch.cat(batches(8, seed=99)) if inputs is None else inputs
    ours, theirs = (one.eval()(inputs.to(one[0].weight.dtype)).float().log_softmax(1) for one in (model, float_model))
    return F.kl_div(ours, theirs, log_target=True, reduction="batchmean").item()


def failing_at(model, step, error):
    steps = itertools.count()

    def fail(_):
        if next(steps) == step:
            raise error

    model[7].bias.register_hook(fail)
    return model


def rounded(model, grid="ternary"):
    """A start that costs no calibration."""
    targets = qadmm.model.select(model, grid)
    return {one.name: qadmm.QuantizedWeight.nearest(one.parameter, one.grid, one.layout) for one in targets}
