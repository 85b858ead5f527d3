"""Keeps the processes of a data-parallel job in step, and refuses wrappers whose parameters are not the weights."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch import distributed as dist

from qadmm.distributed import agree, world_size
from qadmm.errors import QadmmError
from qadmm.grids import grid_to_json
from qadmm.training.layer import Layer
from qadmm.training.options import Options


def refuse_unsupported(model: nn.Module) -> None:
    for module in model.modules():
        if type(module).__name__ == "FullyShardedDataParallel" or "_flat_param" in module._parameters:
            raise QadmmError(
                "FullyShardedDataParallel (FSDP1) is not supported, because it flattens the weights. "
                "Use FSDP2: torch.distributed.fsdp.fully_shard."
            )
    if any(hasattr(parameter, "ds_id") for parameter in model.parameters()):
        raise QadmmError("DeepSpeed ZeRO-3 is not supported, because it flattens the weights. Use FSDP2 or DDP.")


def check_agreement(layers: Sequence[Layer], options: Options, calibrated: bool) -> None:
    if world_size() > 1:
        settings = vars(options) | {"calibration": calibrated}
        if options.rule is None and callable(options.penalty):
            settings["penalty"] = [options.penalty(progress) for progress in (0.0, 0.5, 1.0)]
        agree(settings | {layer.name: [grid_to_json(layer.grid), vars(layer.layout)] for layer in layers})


def share_from_first(tensors: Sequence[Tensor]) -> None:
    """Give every process rank 0's values."""
    for tensor in tensors if world_size() > 1 else ():
        staged = tensor.detach().to("cuda" if dist.get_backend() == "nccl" else tensor.device).contiguous()
        dist.broadcast(staged.reshape(-1).view(torch.uint8), 0)
        tensor.detach().copy_(staged)


def reshard(model: nn.Module) -> None:
    """Drop the gathered weights that FSDP2 keeps after a forward pass, so that the next one sees the shards."""
    for module in model.modules():
        if hasattr(module, "_get_fsdp_state"):
            module.reshard()  # type: ignore[operator]
