"""Averages over the processes that distill one model. Without any others, this does nothing."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from qadmm.distributed import Groups, add_up, is_sharded, local

_BUCKET = 1 << 24


def average(values: Tensor, groups: Groups, count: float = 1) -> Tensor:
    """The mean of the processes' values, where this one's are a sum of `count` terms."""
    total = add_up(torch.cat([values.flatten().float(), values.new_full((1,), count, dtype=torch.float32)]), groups)
    return (total[:-1] / total[-1]).view(values.shape)


def average_gradients(parameters: Sequence[Tensor], groups: Groups) -> None:
    """FSDP2 has averaged the sharded ones already. A missing gradient counts as zero."""
    for bucket in _buckets([one for one in parameters if groups and not is_sharded(one)]):
        gradients = [torch.zeros_like(one) if one.grad is None else one.grad for one in bucket]
        means = average(torch.cat([gradient.flatten() for gradient in gradients]), groups)
        for one, gradient, mean in zip(bucket, gradients, means.split([one.numel() for one in bucket]), strict=True):
            one.grad = gradient.copy_(mean.view(one.shape))


def are_finite(parameters: Sequence[Tensor], mesh: Groups, device: torch.device) -> bool:
    """Whether all gradients are, in all shards. This waits for the device."""
    sums = [local(one.grad).sum(dtype=torch.float32).to(device) for one in parameters if one.grad is not None]
    return bool(add_up(torch.stack([torch.zeros((), device=device), *sums]).sum(0, keepdim=True), mesh).isfinite())


def _buckets(tensors: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    bucket, size = list[Tensor](), 0
    for tensor in tensors:
        if bucket and (size >= _BUCKET or tensor.device != bucket[0].device):
            yield bucket
            bucket, size = [], 0
        bucket.append(tensor)
        size += tensor.numel()
    if bucket:
        yield bucket
