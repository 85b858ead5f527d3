"""The user's model while it is distilled: which of its tensors change, how it runs, and how it gets back."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from qadmm.activations import ActivationSpec, Places
from qadmm.distributed import Groups, local, mesh_groups, together
from qadmm.model import Target, check_finite, named_tensors
from qadmm.model.batch_norm import batch_norms
from qadmm.model.hooks import set_until_exit
from qadmm.model.naming import unwrapped
from qadmm.model.running import evaluating, input_device
from qadmm.model.substituting import drop_weight_copies

_SMALL = 1 << 20


class Student:
    """The quantized weights train, and so do biases and other vectors. Matrices that stay float do not change."""

    def __init__(self, model: nn.Module, targets: Sequence[Target], activations: ActivationSpec) -> None:
        wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
        self.mesh = mesh_groups(model.parameters())
        self.groups: Groups = self.mesh or [wrapper.process_group for wrapper in wrappers[:1]]
        """The processes that train this model."""
        # DDP would wait for the gradients of the matrices that stay float.
        self.model, self.targets, self.device = unwrapped(model) if wrappers else model, targets, input_device(model)
        self.places = Places.of(self.model, targets, activations)
        quantized = {id(target.parameter) for target in targets}
        names = {id(tensor): name for name, tensor in reversed(named_tensors(model).items())}
        others = {names[id(p)]: p for p in model.parameters() if id(p) not in quantized and p.is_floating_point()}
        is_frozen = not any(parameter.requires_grad for parameter in model.parameters())
        self.trained_targets = [target for target in targets if is_frozen or target.parameter.requires_grad]
        self.trained_floats: dict[str, Tensor] = {
            name: p for name, p in others.items() if _is_vector(name, p) and (is_frozen or p.requires_grad)
        }
        self.floats: list[Tensor] = [
            *(p for name, p in others.items() if _is_vector(name, p) or p.numel() <= _SMALL),
            *(buffer for norm in batch_norms(model) for buffer in norm.buffers(recurse=False)),
        ]
        """All but the quantized weights that calibration or training may change."""

    @property
    def trained(self) -> list[Tensor]:
        return [*(target.parameter for target in self.trained_targets), *self.trained_floats.values()]

    def sharing_failures(self) -> AbstractContextManager[None]:
        """Raise on all processes if a pass in the block fails on one. FSDP2's passes communicate, so it cannot."""
        return together([] if self.mesh else self.groups, self.device)

    def check_finite(self) -> None:
        """All processes raise together."""
        with together(self.groups, self.device):
            check_finite((name, local(parameter)) for name, parameter in self.model.named_parameters())

    @contextmanager
    def in_session(self) -> Iterator[None]:
        """Eval mode, with gradients for what trains. Modes, flags and the user's gradients come back on exit."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(evaluating(self.model))
            trained = set(map(id, self.trained))
            for parameter in self.model.parameters():
                set_until_exit(stack, parameter, "grad", None)
                set_until_exit(stack, parameter, "requires_grad", id(parameter) in trained)
            for module in self.model.modules():
                _prepare(stack, module)
            # Without gradients, and so only for the teacher, the fast path writes zeros at the padding.
            stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
            torch.backends.mha.set_fastpath_enabled(False)
            stack.callback(drop_weight_copies, self.model)
            yield


def _is_vector(name: str, parameter: Tensor) -> bool:
    return parameter.numel() == max(parameter.shape, default=1) or name.endswith("bias")


def _prepare(stack: ExitStack, module: nn.Module) -> None:
    """Give a module in eval mode what it needs to train."""
    config: Any = vars(module).get("config")
    if getattr(config, "use_cache", None) is True:
        set_until_exit(stack, config, "use_cache", False)
    if isinstance(module, nn.RNNBase):  # cuDNN goes backward only in training mode
        set_until_exit(stack, module, "training", True)
        set_until_exit(stack, module, "dropout", 0.0)
    asking = [one for one in module.modules() if vars(one).get("gradient_checkpointing") is True]
    if asking == [module] and "forward" not in vars(module):  # transformers recomputes only in training mode
        vars(module)["forward"] = partial(checkpoint, module.forward, use_reentrant=False)
        stack.callback(vars(module).pop, "forward")
