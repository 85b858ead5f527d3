"""Keeps the processes of a data-parallel job in step, and refuses wrappers whose parameters are not the weights."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.distributed import Groups, add_up, is_sharded, mesh_groups, reshard, together, whole
from qadmm.errors import QadmmError, listed
from qadmm.model.batches import batch_norms, refresh_batch_norm
from qadmm.training.layer import Layer
from qadmm.training.options import Options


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


def refuse_stale(model: nn.Module, layers: Sequence[Layer]) -> None:
    """Catch a wrapper that came after the optimizer, which would then train tensors that the model never reads."""
    reshard(model)
    current = {id(parameter) for parameter in model.parameters()}
    if stale := [layer.name for layer in layers if id(layer.parameter) not in current]:
        raise QadmmError(
            f"The model's {listed(stale)} were replaced after the optimizer was built, as fully_shard does. "
            "Shard the model first, and then build the base optimizer."
        )


def describe(layers: Sequence[Layer], options: Options) -> dict[str, Any]:
    """The settings that processes must agree on."""
    settings = dict(vars(options))
    if options.rule is None and callable(options.penalty):
        settings["penalty"] = [options.penalty(progress) for progress in (0.0, 0.5, 1.0)]
    return settings | {layer.name: [layer.grid.to_json(), layer.layout.to_json()] for layer in layers}


def describe_base(base: Optimizer) -> dict[str, Any]:
    """The base optimizer's kind and numbers. Replicas that step differently drift apart unnoticed."""
    return {"optimizer": type(base).__name__} | {
        f"param_groups.{index}.{key}": value
        for index, group in enumerate(base.param_groups)
        for key, value in group.items()
        if isinstance(value, float | tuple)
    }


def unwrapped(model: nn.Module) -> nn.Module:
    """The model without torch.compile and DDP around it. DDP's forward pass would communicate."""
    inner = getattr(model, "_orig_mod", model)
    return inner.module if isinstance(inner, nn.parallel.DistributedDataParallel) else inner


def refresh_batch_norm_over(model: nn.Module, batches: Iterable[Any], groups: Groups) -> None:
    """Give every process the statistics that one process would get from the batches of all."""
    model = unwrapped(model)
    counts = dict.fromkeys(batch_norms(model), 0)

    def count(norm: Any, inputs: tuple[Tensor, ...]) -> None:
        values = inputs[0].numel() // inputs[0].shape[1]
        counts[norm] += values if values > 1 else 0

    if not counts or not groups:
        refresh_batch_norm(model, batches)
        return
    with ExitStack() as stack, nullcontext() if mesh_groups(model.parameters()) else together(groups):
        for norm in counts:
            stack.enter_context(norm.register_forward_pre_hook(count))
        refresh_batch_norm(model, batches)
    for norm, seen in counts.items():
        mean, variance = norm.running_mean, norm.running_var
        assert mean is not None and variance is not None
        sums = add_up(torch.stack([mean.float(), variance.float(), torch.ones_like(mean.float())]) * seen, groups)
        for buffer, total in ((mean, sums[0]), (variance, sums[1])):
            buffer.copy_(torch.where(sums[2] > 0, total / sums[2], buffer))


@contextmanager
def gathered(model: nn.Module) -> Iterator[None]:
    """Make an FSDP2 model an ordinary one for a while: whole copies of its parameters, and none of FSDP's hooks."""
    reshard(model)
    copies = {id(p): nn.Parameter(whole(p).clone(), p.requires_grad) for p in model.parameters() if is_sharded(p)}
    with ExitStack() as stack:
        for module in model.modules() if copies else ():
            stand_ins = {"_parameters": {name: copies.get(id(p), p) for name, p in module._parameters.items()}}
            for kind in ("_forward_pre_hooks", "_forward_hooks"):
                hooks = getattr(module, kind)
                stand_ins[kind] = type(hooks)((key, hook) for key, hook in hooks.items() if not _is_fsdp_hook(hook))
            stack.callback(vars(module).update, {name: vars(module)[name] for name in stand_ins})
            vars(module).update(stand_ins)
        yield


def _is_fsdp_hook(hook: Any) -> bool:
    return (getattr(hook, "__module__", None) or "").startswith("torch.distributed.fsdp")
