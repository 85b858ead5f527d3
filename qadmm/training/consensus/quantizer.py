"""The optimizer for ranks that train on their own data and meet once per round."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from torch import nn
from torch.optim import Optimizer

from qadmm.admm.blocks import BlockRule, CyclicBlocks
from qadmm.distributed import in_job, local
from qadmm.errors import QadmmError, unknown
from qadmm.model import GridSpec
from qadmm.training.consensus.methods import LOCAL_METHODS
from qadmm.training.consensus.run import ConsensusRun
from qadmm.training.options import Options
from qadmm.training.quantizer import ADMMQuantizer
from qadmm.weights import GroupSize


class ConsensusQuantizer(ADMMQuantizer):
    """An ADMMQuantizer that takes the place of DDP, and communicates once per round instead of at every step.

    Every rank builds one around its plain model, starts from the first rank's weights, and calls `step` equally often.
    `quantized` and `finalize` give the shared model of the last round. `state_dict` and `diagnostics` are this rank's
    own. docs/reference/distributed.md explains the methods.

    Args:
        model: This rank's copy, not wrapped in DDP.
        optimizer: Any optimizer over the model's parameters.
        grid: As for ADMMQuantizer.
        total_steps: The calls of `step` on each rank.
        group_size: As for ADMMQuantizer.
        calibration: As for ADMMQuantizer.
        method: "proximal", or as Hong et al. publish them, "admm-q" (Algorithms 1 and 2) or "linearized" (3).
        round_length: Steps between two communications. The step numbered `total_steps` also ends a round.
        penalty: ρ, which ties each rank to the shared model. A number, or a function of the progress from 0 to 1.
        dual_step: The length of the dual step, as a multiple of ρ. 0 turns the dual off.
        blocks: Who takes part in a round: `qadmm.admm.RandomBlocks` or `CyclicBlocks`. The default is everyone.
        group: The process group. With FSDP2 inside each replica, it holds one rank of each.

    Raises:
        QadmmError: On every rank, if their settings differ, or if DDP or FSDP2 joins them already. Also as
            ADMMQuantizer does.

    Example:
        A job of one process. Under torchrun, `init_process_group()` needs no arguments.

        >>> import torch, qadmm
        >>> torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
        >>> model, inputs = nn.Linear(8, 2), torch.randn(16, 8)
        >>> base = torch.optim.Adam(model.parameters())
        >>> optimizer = qadmm.ConsensusQuantizer(model, base, "binary", total_steps=8, round_length=4)
        >>> for _ in range(8):
        ...     optimizer.zero_grad()
        ...     model(inputs).square().mean().backward()
        ...     _ = optimizer.step()
        >>> optimizer.finalize()["weight"].codes.unique().tolist()
        [-1, 1]
        >>> torch.distributed.destroy_process_group()
    """

    # GradScaler then calls step() after an overflow too. A rank that missed a call would leave the others waiting.
    _step_supports_amp_scaling = True
    _run: ConsensusRun

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        grid: GridSpec,
        total_steps: int,
        *,
        group_size: GroupSize = None,
        calibration: Iterable[Any] | None = None,
        method: str = "proximal",
        round_length: int = 24,
        penalty: float | Callable[[float], float] | None = None,
        dual_step: float | None = None,
        blocks: BlockRule | None = None,
        group: Any = None,
    ) -> None:
        if method not in LOCAL_METHODS:
            raise unknown("method", method, LOCAL_METHODS)
        if not isinstance(blocks, BlockRule | None):
            raise QadmmError(f"blocks must be a qadmm.admm.RandomBlocks or CyclicBlocks, not {blocks!r}.")
        rounds = Options("admm-q", total_steps, penalty, dual_step, round_length=round_length)
        if rounds.rule or round_length is None:
            raise QadmmError("Consensus training needs a round_length, and a number or a function as its penalty.")
        if not in_job():
            raise QadmmError("Consensus training needs torch.distributed. Call init_process_group() first.")
        local_method = LOCAL_METHODS[method]
        self._new_run = partial(ConsensusRun, local_method, rounds, blocks or CyclicBlocks(), group)
        super().__init__(
            model,
            optimizer,
            grid,
            total_steps,
            group_size=group_size,
            calibration=calibration,
            method=local_method.inner_method,
            max_gain=local_method.max_gain,
        )

    @property
    def active(self) -> bool:
        """Whether this rank takes part in the present round. If not, it needs no gradient, but still calls `step`."""
        return self._run.active

    def _step_run(self, closure: Callable[[], Any] | None) -> Any:
        if getattr(self, "found_inf", 0):
            return self._run.step(None, skip=True)
        if (scale := getattr(self, "grad_scale", None)) is not None:
            for parameter in (p for group in self.param_groups for p in group["params"] if p.grad is not None):
                local(parameter.grad).div_(scale.to(parameter.device))
        return self._run.step(closure)
