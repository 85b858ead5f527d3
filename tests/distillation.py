"""A small teacher, its batches, and measures that share no code with the product."""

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


def rounded(model, grid="ternary"):
    """A start that costs no calibration."""
    targets = qadmm.model.select(model, grid)
    return {one.name: qadmm.QuantizedWeight.nearest(one.parameter, one.grid, one.layout) for one in targets}
