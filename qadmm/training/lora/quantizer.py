"""What `ADMMQuantizer` is for a model with LoRA adapters."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer

from qadmm.activations import ActivationSpec
from qadmm.distributed import agree, world_size
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.model import GridSpec, named_tensors
from qadmm.model.naming import unwrapped
from qadmm.training import base_optimizer
from qadmm.training.batch_norm import refresh_batch_norm_over
from qadmm.training.diagnostics import Diagnostics
from qadmm.training.lora.run import LoraRun
from qadmm.training.options import Options
from qadmm.training.start import rounded
from qadmm.weights import GroupSize, ModelWeights

_KEY = "qadmm_lora"
_WITHOUT_EFFECT = ("seed", "fused", "compact_state")


class LoraQuantizer(Optimizer):
    """`ADMMQuantizer(model, ...)` mixes this in for a PEFT model. docs/guide/lora.md describes the run.

    Args:
        model, optimizer, grid, total_steps, group_size, activations, synchronize, group: As for `ADMMQuantizer`.
        calibration: Batches, which are kept until the merged weights are calibrated. Without them those are rounded.
        float_share: The share of the steps that train the adapters on the float weights, before that.

    Raises:
        QadmmError: For a kind of adapter that does not merge as W + s·BA, or for an option of the other methods.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        grid: GridSpec | None,
        total_steps: int,
        *,
        group_size: GroupSize = None,
        activations: ActivationSpec = None,
        calibration: Iterable[Any] | None = None,
        float_share: float = 0.95,
        synchronize: bool = True,
        group: Any = None,
        **others: Any,
    ) -> None:
        given = [
            name
            for name, value in others.items()
            if value not in (None, False, "proximal") and name not in _WITHOUT_EFFECT
        ]
        if given or grid is None:
            raise QadmmError(f"QAT with LoRA needs a grid, and has no use for {listed(given) or 'start'}.")
        if not isinstance(optimizer, Optimizer) or hasattr(optimizer, "base_optimizer"):
            raise QadmmError(f"The second argument must be a plain torch optimizer, not {type(optimizer).__name__}.")
        if base_optimizer.drives_closure(optimizer):
            raise QadmmError(f"QAT with LoRA cannot use {type(optimizer).__name__}, which searches with a closure.")
        if not 0 <= float_share <= 1:
            raise QadmmError(f"float_share must be between 0 and 1, not {float_share!r}.")
        if isinstance(model, nn.parallel.DistributedDataParallel):
            raise QadmmError("With LoRA, build ADMMQuantizer before you wrap the model in DDP.")
        base_optimizer.refuse_unsuitable(optimizer)
        total_steps = Options("proximal", total_steps).total_steps
        float_steps = min(math.ceil(float_share * total_steps), int(total_steps) - (float_share < 1))
        groups = [group] if synchronize and world_size() > 1 else []
        for one in groups:
            settings = {"grid": repr(grid), "group_size": group_size, "float steps": float_steps}
            agree(settings | {"calibration": calibration is not None}, one, next(model.parameters()).device)
        self.base_optimizer = optimizer
        Optimizer.__setstate__(self, {})
        selection = grid, group_size, activations
        self.lora = LoraRun(model, optimizer, selection, calibration, float_steps, int(total_steps), groups)

    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """One step of the base optimizer. The step that ends the float share also calibrates the merged weights."""
        if self.lora.result is not None:
            raise QadmmError("step() was called inside quantized() or after finalize(), where no adapters are left.")
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self.lora.step()
        return loss

    def zero_grad(self, set_to_none: bool = True) -> None:
        self.base_optimizer.zero_grad(set_to_none)

    @contextmanager
    def quantized(self, batches: Iterable[Any] | None = None) -> Iterator[ModelWeights]:
        """Make the model the merged one, without adapters, until the block ends. In the float share this calibrates."""
        if self.lora.result is not None:
            yield self.lora.result
            return
        with ExitStack() as stack:
            stack.callback(setattr, self.lora, "result", None)
            yield self._install(stack, batches, lasting=False)

    def finalize(self, batches: Iterable[Any] | None = None) -> ModelWeights:
        """Merge the adapters and remove them for good. The result is named as the merged model's parameters are."""
        if (result := self.lora.result) is not None:
            return self._follow(result)
        if 0 < self.lora.steps < self.lora.float_steps:
            warn_user(
                f"Only {self.lora.steps} steps are done, and training has not seen discrete weights yet. The model is "
                "put on the grid, but a run with the right total_steps is more accurate."
            )
        with ExitStack() as stack:
            result = self._install(stack, batches, lasting=True)
            stack.pop_all()
        return result

    @torch.no_grad()
    def diagnostics(self) -> Diagnostics:
        """As `ADMMQuantizer.diagnostics`, for the adapted weights. The flips are all those since the calibration."""
        return self.lora.diagnostics()

    def state_dict(self) -> dict[str, Any]:
        """The base optimizer's, with the codes and scales. With the adapters, it resumes from the original model."""
        return self.base_optimizer.state_dict() | {_KEY: self.lora.state()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if _KEY not in state_dict:
            raise QadmmError(
                "This state_dict is not from QAT with LoRA. If its run quantized the adapters themselves, name them in "
                "`grid` to go on with it, as in {'*': 'int4', '*lora_*': 'int4'}."
            )
        self.lora.check_state(state_dict[_KEY])
        self.base_optimizer.load_state_dict({key: value for key, value in state_dict.items() if key != _KEY})
        self.lora.load_state(state_dict[_KEY])

    def __getstate__(self) -> dict[str, Any]:
        return {"base_optimizer": self.base_optimizer, "lora": self.lora}

    def __repr__(self) -> str:
        run = self.lora
        return f"{type(self).__name__}({len(run.weights)} weights, step {run.steps}) around {self.base_optimizer!r}"

    def _install(self, stack: ExitStack, batches: Iterable[Any] | None, *, lasting: bool) -> ModelWeights:
        result = self.lora.install(stack, lasting=lasting)
        if batches is not None:
            refresh_batch_norm_over(self.lora.model, batches, self.lora.groups)
        self.lora.result = result
        return result

    @torch.no_grad()
    def _follow(self, result: ModelWeights) -> ModelWeights:
        """The codes of what the merged model holds now, such as the best epoch's weights."""
        tensors, result = named_tensors(unwrapped(self.lora.model)), result.copy()
        for name, weight in result.items():
            if not weight.dequantize(tensors[name].dtype).to(tensors[name].device).equal(tensors[name]):
                result[name] = rounded(tensors[name], weight.scheme, weight.placement)
                tensors[name].copy_(result[name].dequantize())
        return result
