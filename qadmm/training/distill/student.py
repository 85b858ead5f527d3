"""The user's model while it is distilled: which of its tensors change, how it runs, and how it gets back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

from qadmm.activations import ActivationSpec, Places, restoring
from qadmm.distributed import Groups, local, mesh_groups, together, whole
from qadmm.model import Target, check_finite, named_tensors
from qadmm.model.batch_norm import batch_norms
from qadmm.model.hooks import set_until_exit, uncompiled
from qadmm.model.naming import unwrapped
from qadmm.model.offloading import loading_disabled
from qadmm.model.running import evaluating
from qadmm.model.substituting import Inventory, Snapshot, drop_weight_copies

_SMALL = 1 << 20
_AGAIN = "_qadmm_recompute"


class Student:
    """The quantized weights train, and so do biases and other vectors. Matrices that stay float do not change."""

    def __init__(
        self, model: nn.Module, targets: Sequence[Target], activations: ActivationSpec, in_place: bool
    ) -> None:
        """`in_place` says whether training changes the model's own tensors."""
        wrappers = [module for module in model.modules() if isinstance(module, DistributedDataParallel)]
        self.mesh = mesh_groups(model.parameters())
        self.groups: Groups = self.mesh or [wrapper.process_group for wrapper in wrappers[:1]]
        """The processes that train this model."""
        # DDP would wait for the gradients of the matrices that stay float.
        self.model, self.targets, self._in_place = unwrapped(model) if wrappers else model, targets, in_place
        self.inventory, self.tensors = Inventory(self.model, targets), named_tensors(model)
        self.device = self.inventory.device(next(model.parameters()))
        self.places = Places.of(self.model, targets, activations)
        names = {id(tensor): name for name, tensor in reversed(self.tensors.items())}
        quantized = self.inventory.targets
        others = {names[id(p)]: p for p in model.parameters() if id(p) not in quantized and p.is_floating_point()}
        is_frozen = not any(parameter.requires_grad for parameter in model.parameters())
        self.trained_targets = [target for target in targets if is_frozen or target.parameter.requires_grad]
        self.trained_floats: dict[str, Tensor] = {
            name: p for name, p in others.items() if _is_vector(name, p) and (is_frozen or p.requires_grad)
        }
        statistics = [buffer for norm in batch_norms(model) for buffer in norm.buffers(recurse=False)]
        self.floats: dict[str, Tensor] = {
            **{name: p for name, p in others.items() if _is_vector(name, p) or p.numel() <= _SMALL},
            **{names[id(buffer)]: buffer for buffer in statistics if id(buffer) in names},
        }
        """All but the quantized weights that calibration or training may change."""
        self.float_model: Snapshot | None = None
        """In a session in place, the float values of all that may change."""
        self._parameters = [
            (module, dict(module._parameters), dict(module._buffers)) for module in self.model.modules()
        ]
        """The tensors that the modules have now. An offloaded model gets new ones in each ordinary call."""
        self._on_cpu: dict[int, Tensor] = {}

    @property
    def trained(self) -> list[Tensor]:
        return [*(target.parameter for target in self.trained_targets), *self.trained_floats.values()]

    def value(self, tensor: Tensor) -> Tensor:
        """All of one of the model's tensors, wherever it is. Under FSDP2 all processes must call this."""
        return self._on_cpu[id(tensor)] if id(tensor) in self._on_cpu else whole(self.inventory.load(tensor))

    def sharing_failures(self) -> AbstractContextManager[None]:
        """Raise on all processes if a pass in the block fails on one. FSDP2's passes communicate, so it cannot."""
        return together([] if self.mesh else self.groups, self.device)

    def check_finite(self) -> None:
        """All processes raise together."""
        with together(self.groups, self.device):
            check_finite((name, local(self.inventory.load(one))) for name, one in self.model.named_parameters())

    def free_device(self) -> None:
        """Keep the float weights in the CPU's memory until the session ends."""
        for parameter in (target.parameter for target in self.targets):
            if parameter.device.type not in ("cpu", "meta"):
                self._on_cpu[id(parameter)] = parameter.detach().cpu()
                parameter.data = parameter.new_zeros(()).expand_as(parameter)

    @contextmanager
    def reading(self, sources: Mapping[int, Callable[[], Tensor]]) -> Iterator[None]:
        """Have the modules compute their tensors at each access, by the function in `sources` under the tensor's id.

        Any other is the model's own, without a gradient. The backward pass keeps no copy of what is `recomputed`.
        """

        def read(tensor: Tensor) -> Tensor:
            if id(tensor) in sources:
                return sources[id(tensor)]()
            if offloaded := self.inventory.offloaded.get(id(tensor)):
                return recomputed(offloaded.load(), offloaded.load)
            return tensor.detach() if tensor.requires_grad else tensor

        with ExitStack() as stack:
            stack.enter_context(uncompiled())
            stack.enter_context(loading_disabled(self.model))
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_pack, lambda load: load()))
            for module, parameters, buffers in self._parameters:
                for kind, tensors in ("_parameters", parameters), ("_buffers", buffers):
                    if tensors:
                        stack.callback(vars(module).__setitem__, kind, vars(module)[kind])
                        vars(module)[kind] = _Computed(tensors, read)
            yield

    @contextmanager
    def in_session(self, teacher_device: str | None) -> Iterator[None]:
        """Eval mode, with gradients for what trains. Modes, flags and the user's gradients come back on exit.

        After a failure the model is the float one again. Meanwhile its float values wait on `teacher_device`.
        """
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(evaluating(self.model))
            stack.enter_context(restoring(self.model, only_on_error=True))
            stack.callback(self._return_to_device)
            if self._in_place:
                stack.enter_context(self._training_in_place(teacher_device))
            for module in self.model.modules():
                _prepare(stack, module)
            # Without gradients, and so only for the teacher, the fast path writes zeros at the padding.
            stack.callback(torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled())
            torch.backends.mha.set_fastpath_enabled(False)
            stack.callback(drop_weight_copies, self.model)
            yield

    @contextmanager
    def _training_in_place(self, teacher_device: str | None) -> Iterator[None]:
        trained = set(map(id, self.trained))
        self.float_model = Snapshot([*(one.parameter for one in self.targets), *self.floats.values()], teacher_device)
        with ExitStack() as stack:
            for parameter in self.model.parameters():
                set_until_exit(stack, parameter, "grad", None)
                set_until_exit(stack, parameter, "requires_grad", id(parameter) in trained)
            try:
                yield
            except BaseException:
                self.float_model.restore()
                raise

    def _return_to_device(self) -> None:
        for parameter in (target.parameter for target in self.targets if id(target.parameter) in self._on_cpu):
            parameter.data = self._on_cpu.pop(id(parameter)).to(parameter.device)


class _Computed(dict[str, Any]):
    """A module's parameters or buffers. Attribute access goes through `read`, and iteration gives the originals."""

    def __init__(self, tensors: Mapping[str, Any], read: Callable[[Tensor], Tensor]) -> None:
        super().__init__(tensors)
        self._read = read

    def __getitem__(self, name: str) -> Any:
        tensor = super().__getitem__(name)
        return None if tensor is None else self._read(tensor)


def recomputed(values: Tensor, again: Callable[[], Tensor]) -> Tensor:
    """Mark `values`, so that in `Student.reading` the backward pass calls `again` in place of keeping them."""
    vars(values)[_AGAIN] = again
    return values


def _pack(saved: Tensor) -> Callable[[], Tensor]:
    if (again := getattr(saved if saved._base is None else saved._base, _AGAIN, None)) is None:
        return saved.detach().detach
    view = saved.shape, saved.stride(), saved.storage_offset()
    return lambda: again().as_strided(*view)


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
