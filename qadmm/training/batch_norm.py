"""Refreshes BatchNorm from the batches of all processes."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import nn

from qadmm.distributed import Groups, add_up, mesh_groups, replicas, together
from qadmm.model.batch_norm import batch_norms, refresh_batch_norm
from qadmm.model.naming import unwrapped
from qadmm.model.running import input_device


def refresh_batch_norm_over(model: nn.Module, batches: Iterable[Any], groups: Groups) -> None:
    """Give every process the statistics that one process would get from the batches of all."""
    model = unwrapped(model)  # DDP's forward pass would communicate
    if not groups or not batch_norms(model):
        refresh_batch_norm(model, batches)
        return
    if mesh := mesh_groups(model.parameters()):
        counts = refresh_batch_norm(model, replicas.in_step(batches, mesh, input_device(model)))
    else:
        with together(groups, input_device(model)):
            counts = refresh_batch_norm(model, batches)
    for norm, seen in counts.items():
        mean, variance = norm.running_mean, norm.running_var
        assert mean is not None and variance is not None
        sums = add_up(torch.stack([mean.float(), variance.float(), torch.ones_like(mean.float())]) * seen, groups)
        for buffer, total in ((mean, sums[0]), (variance, sums[1])):
            buffer.copy_(torch.where(sums[2] > 0, total / sums[2], buffer))
