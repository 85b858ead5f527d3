"""Keeps the processes of a data-parallel job in step, and refuses wrappers whose parameters are not the weights."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch import distributed as dist

from qadmm.distributed.collectives import Groups, add_up
from qadmm.distributed.shards import is_sharded, mesh_groups, reshard, whole
from qadmm.errors import QadmmError, listed


def refuse_unsupported(model: nn.Module) -> None:
    tensors = [value for module in model.modules() for value in (*module._parameters.values(), *vars(module).values())]
    if any(isinstance(tensor, Tensor) and hasattr(tensor, "_fsdp_flattened") for tensor in tensors) or any(
        type(module).__name__ == "FullyShardedDataParallel" or "_flat_param" in module._parameters
        for module in model.modules()
    ):
        raise QadmmError(
            "FullyShardedDataParallel (FSDP1) is not supported, because it flattens the weights. "
            "Use FSDP2: torch.distributed.fsdp.fully_shard."
        )
    if any(hasattr(parameter, "ds_id") for parameter in model.parameters()):
        raise QadmmError("DeepSpeed ZeRO-3 is not supported, because it flattens the weights. Use FSDP2 or DDP.")


def refuse_stale(model: nn.Module, parameters: Mapping[str, Tensor]) -> None:
    """Catch a wrapper that came after the optimizer, which would then train tensors that the model never reads."""
    reshard(model)
    current = {id(parameter) for parameter in model.parameters()}
    if stale := [name for name, parameter in parameters.items() if id(parameter) not in current]:
        raise QadmmError(
            f"The model's {listed(stale)} were replaced after the optimizer was built, as fully_shard and "
            "load_state_dict(assign=True) do. Shard the model first, and then build the base optimizer. Load weights "
            "without `assign`."
        )


def refuse_joined(model: nn.Module, group: Any) -> None:
    """Refuse a model whose wrapper already averages gradients between processes of `group`."""
    wrappers = [m for m in model.modules() if isinstance(m, nn.parallel.DistributedDataParallel)]
    mine = set(dist.get_process_group_ranks(group or dist.group.WORLD))
    for other in [*mesh_groups(model.parameters()), *(wrapper.process_group for wrapper in wrappers)]:
        if len(mine.intersection(dist.get_process_group_ranks(other))) > 1:
            raise QadmmError(
                "DistributedDataParallel or FSDP2 already joins these ranks at every step. Pass the plain model, "
                "or a `group` with one rank from each replica."
            )


def in_step(batches: Iterable[Any], groups: Groups, device: torch.device) -> Iterator[Any]:
    """Go through batches whose forward passes communicate. Raise on all processes if one runs out before the others."""
    end = object()
    for batch in itertools.chain(batches, [end]):
        going, ended = add_up(torch.tensor([batch is not end, batch is end], device=device).int(), groups).tolist()
        if going and ended:
            raise QadmmError("Under FSDP2 every rank must pass equally many batches, and some have run out.")
        if going:
            yield batch


@contextmanager
def gathered(model: nn.Module) -> Iterator[list[tuple[Tensor, Tensor]]]:
    """Make an FSDP2 model an ordinary one for a while: whole copies of its parameters, and none of FSDP's hooks.

    Yields each sharded parameter with its copy.
    """
    reshard(model)
    sharded = list(filter(is_sharded, model.parameters()))
    copies = {id(p): nn.Parameter(whole(p).clone(), p.requires_grad) for p in sharded}
    with ExitStack() as stack:
        for module in model.modules() if copies else ():
            stand_ins = {"_parameters": {name: copies.get(id(p), p) for name, p in module._parameters.items()}}
            for kind in ("_forward_pre_hooks", "_forward_hooks"):
                hooks = getattr(module, kind)
                stand_ins[kind] = type(hooks)((key, hook) for key, hook in hooks.items() if not _is_fsdp_hook(hook))
            stack.callback(vars(module).update, {name: vars(module)[name] for name in stand_ins})
            vars(module).update(stand_ins)
        yield [(parameter, copies[id(parameter)]) for parameter in sharded]


def _is_fsdp_hook(hook: Any) -> bool:
    return (getattr(hook, "__module__", None) or "").startswith("torch.distributed.fsdp")
