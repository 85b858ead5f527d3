"""One run of QAT with LoRA: float adapters, a projection of the merged weights, and then training on the grid."""

import json
import math
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm import activations
from qadmm.activations import ActivationSpec, Places
from qadmm.calibration.model import calibrate_places
from qadmm.distributed import Groups, agree, share_from_first, together
from qadmm.errors import QadmmError, listed, refuse_newer, warn_user
from qadmm.model import GridSpec, check_finite, model_weights, named_tensors, select
from qadmm.model.running import each_batch, observable, run_batch
from qadmm.model.substituting import drop_weight_copies
from qadmm.training.diagnostics import Diagnostics
from qadmm.training.diagnostics import _from_sums as from_sums
from qadmm.training.lora.adapters import Adapter, find_adapters, plain_grid, refuse_sharding, remove_adapters
from qadmm.training.lora.merged import PLAIN_GAIN, MergedWeight, Start
from qadmm.training.methods.fine_tuning import relative_spacing
from qadmm.training.ranges import agreed
from qadmm.training.start import rounded
from qadmm.weights import GroupSize, ModelWeights, QuantizedWeight
from qadmm.weights.ranges import ActivationRange

VERSION = 1
"""Of `LoraRun.state`."""
SCALE_TRAVEL = 0.0065
"""Under Adam, the scales' first relative step at 2 bits, times the root of the number of steps on the grid. It is far
below `distill`'s, since a task's labels give a noisier gradient than a teacher does."""


class LoraRun:
    def __init__(
        self,
        model: nn.Module,
        base: Optimizer,
        selection: tuple[GridSpec, GroupSize, ActivationSpec],
        calibration: Iterable[Any] | None,
        float_steps: int,
        total_steps: int,
        groups: Groups,
    ) -> None:
        self.model, self.base, self.float_steps, self.groups = model, base, float_steps, groups
        self.steps, self.total_steps = 0, total_steps
        self._first_rate = max(float(group.get("lr") or 0) for group in base.param_groups)
        self.batches = None if calibration is None else list(each_batch(calibration, "calibrate"))
        self.adapters = find_adapters(model)
        self.changed_floats: list[str] = []
        """The tensors besides the quantized weights that the projection has changed."""
        self.only_rounded: list[str] = []
        self.result: ModelWeights | None = None
        """The codes and scales, for as long as the adapters are out of the model."""
        with ExitStack() as stack:
            self._select(remove_adapters(model, stack), *selection)
        self._attach()
        if not float_steps:
            self.project()

    @property
    def is_projected(self) -> bool:
        return self.weights[0].start is not None

    @property
    def adapted(self) -> list[MergedWeight]:
        return [weight for weight in self.weights if weight.adapter is not None]

    def step(self) -> None:
        if self.steps == 0:
            refuse_sharding(self.model)
        if self.is_projected and self.steps == self.float_steps:
            self._check_replicas()
        self.base.step()
        self.steps += 1
        if self.is_projected:
            self.write()
        elif self.steps >= self.float_steps:
            self.project()

    def write(self) -> None:
        for weight in self.adapted:
            weight.write()
        drop_weight_copies(self.model)

    @torch.no_grad()
    def project(self) -> None:
        """Merge the adapters, put the result on the grid, and start the adapters again from B = 0."""
        with ExitStack() as stack:
            plain = remove_adapters(self.model, stack)
            found = self._merge_and_quantize(plain)
            merged = {id(adapter.weight) for adapter in self.adapters}
            floats = [name for name, one in named_tensors(plain).items() if id(one) in merged and name not in found]
        self.changed_floats, self.only_rounded = [*floats, *found.floats], list(found.rounded)
        for adapter in self.adapters:
            adapter.factors()[1].zero_()
        for weight in self.weights:
            weight.begin(Start.of(weight.target, found.pop(weight.target.name)), self._scale_gain(weight))
        for weight in self.adapted:
            self.base.state.pop(weight.change, None)  # its gradients were all 0, which would inflate Adam's next steps
        self.batches = self.batches and []
        self.write()

    @torch.no_grad()
    def install(self, stack: ExitStack, *, lasting: bool) -> ModelWeights:
        """Make the model the merged and quantized one. Unless that is `lasting`, closing the stack undoes it."""
        floating = [one for one in self.adapters if one.layer.scaling[one.name]]
        plain = remove_adapters(self.model, stack)
        if not lasting:
            stack.enter_context(activations.restoring(plain))
            tensors = [one.weight for one in floating] if self.is_projected else plain.parameters()
            stack.callback(self._restore, [(one, one.to("cpu", copy=True)) for one in (*tensors, *plain.buffers())])
        if self.is_projected:
            self._check_finite()
            _merge(floating)
            found = {weight.target.name: weight.quantized() for weight in self.weights}
            only_rounded = self.only_rounded
        else:
            found = self._merge_and_quantize(plain)
            only_rounded = list(found.rounded)
        for weight in self.weights:
            weight.target.parameter.copy_(found[weight.target.name].dequantize())
        drop_weight_copies(self.model)
        trained = [weight.target.name for weight in self.adapted if self.is_projected and self.steps > self.float_steps]
        ranges = activations.installed(plain)
        return model_weights(plain, self.places.widen(found), trained=trained, rounded=only_rounded, activations=ranges)

    def diagnostics(self) -> Diagnostics:
        sums = {weight.target.name: weight.measure() for weight in self.adapted}
        totals = [sum(column) for column in zip(*sums.values(), strict=True)] or [0, 0, 0, 0, 0, 1]
        return from_sums(totals, None, {name: from_sums(one, None, {}) for name, one in sums.items()})

    def state(self) -> dict[str, Any]:
        """All that the original float model and the adapters' own checkpoint lack. It shares memory with the run."""
        state = {"version": VERSION, "settings": self._settings(), "steps": self.steps}
        if not self.is_projected:
            return state
        with ExitStack() as stack:
            plain = remove_adapters(self.model, stack) if self.result is None else self.model
            tensors, ranges = named_tensors(plain), activations.installed(plain)
        return state | {
            "starts": {weight.target.name: weight.start.parts for weight in self.weights if weight.start},
            "changes": {weight.target.name: weight.change.detach() for weight in self.adapted},
            "gains": {weight.target.name: weight.gain for weight in self.adapted},
            "floats": {name: tensors[name].detach() for name in self.changed_floats},
            "rounded": self.only_rounded,
            "activations": json.dumps({name: limits.to_json() for name, limits in ranges.items()}),
        }

    def check_state(self, state: dict[str, Any]) -> None:
        refuse_newer("This state of QAT with LoRA has version", state["version"], VERSION)
        stored, own = json.loads(state["settings"]), json.loads(self._settings())
        if odd := [key for key in stored | own if stored.get(key) != own.get(key)]:
            raise QadmmError(f"This state_dict belongs to a run with other weights or grids: {listed(odd)} differs.")
        if self.is_projected and "starts" not in state:
            raise QadmmError(
                "This state_dict needs the float weights, which are quantized by now. Load the model again."
            )

    @torch.no_grad()
    def load_state(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
        if "starts" not in state:
            return
        self.changed_floats, self.only_rounded = list(state["floats"]), list(state["rounded"])
        with ExitStack() as stack:
            tensors = named_tensors(plain := remove_adapters(self.model, stack))
            ranges = json.loads(state["activations"])
            activations.install(plain, {name: ActivationRange.from_json(one) for name, one in ranges.items()})
        for name, values in state["floats"].items():
            tensors[name].copy_(values)
        for weight in self.weights:
            gain = state.get("gains", {}).get(weight.target.name, PLAIN_GAIN)
            weight.begin(Start(weight.target, state["starts"][weight.target.name]), gain)
            if weight.adapter is not None:
                weight.change.copy_(state["changes"][weight.target.name])
            weight.write()
        drop_weight_copies(self.model)

    def _select(self, plain: nn.Module, grid: GridSpec, group_size: GroupSize, inputs: ActivationSpec) -> None:
        targets = select(plain, plain_grid(grid), group_size)
        whole = {target.name: target.parameter.numel() for target in targets if target.parameter.requires_grad}
        if sum(whole.values()) > 0.1 * sum(target.parameter.numel() for target in targets):
            warn_user(f"{listed(whole, 3)} train whole beside the adapters, as modules_to_save do, and so stay float.")
        targets = [target for target in targets if target.name not in whole]
        if not targets:
            raise QadmmError("Nothing to quantize: `grid` names no frozen weight.")
        check_finite((target.name, target.parameter) for target in targets)
        self.places = Places.of(plain, targets, inputs)
        if self.places.grids and self.batches is None:
            raise QadmmError("With LoRA, `activations` get their ranges from `calibration`, so give that too.")
        adapters = {id(adapter.weight): adapter for adapter in self.adapters}
        self.weights = [MergedWeight(one, adapters.get(id(one.parameter))) for one in self.places.narrow(targets)]
        with observable(plain):  # a batch that does not fit must fail now, not in the middle of the run
            for batch in (self.batches or [])[:1]:
                run_batch(plain, batch, 0)

    def _attach(self) -> None:
        """Each weight's new parameter joins the group of its B, so that schedulers and GradScaler see to it."""
        groups = {id(parameter): group for group in self.base.param_groups for parameter in group["params"]}
        places = {one: groups.get(id(one.adapter.factors()[1])) for one in self.weights if one.adapter}
        if lacking := [weight.target.name for weight, group in places.items() if group is None]:
            raise QadmmError(f"The optimizer lacks the adapters of {listed(lacking)}.")
        for weight, group in places.items():
            weight.attach()
            assert group is not None
            group["params"].append(weight.change)
            group.get("param_names", []).append(f"{weight.target.name}.scale_change")

    def _scale_gain(self, weight: MergedWeight) -> float:
        """The scales' best rate does not depend on the adapters', and is the same whether or not that has decayed."""
        groups = self.base.param_groups if weight.adapter and "betas" in self.base.defaults else []
        group = next((one for one in groups if any(weight.change is other for other in one["params"])), {})
        left = max(self.total_steps - self.float_steps, 1)
        peak = float(group.get("max_lr") or group.get("initial_lr") or self._first_rate)  # a warm-up may not be over
        if not (rate := max(float(group.get("lr") or 0), peak * left / self.total_steps)):
            return PLAIN_GAIN
        return SCALE_TRAVEL * relative_spacing(weight.target.grid) / math.sqrt(left) / rate

    def _merge_and_quantize(self, plain: nn.Module) -> ModelWeights:
        """All processes get the first one's result. After a failure the merge is undone, up to rounding."""
        self._check_finite()
        targets, device = [weight.target for weight in self.weights], self.weights[0].target.parameter.device
        _merge(self.adapters)
        try:
            with together(self.groups, device):
                if self.batches is None:
                    found = ModelWeights({one.name: rounded(one.parameter, one.scheme) for one in targets})
                    found.rounded = tuple(found)
                else:
                    places = replace(self.places, narrowed=frozenset())
                    found = calibrate_places(plain, self.batches, targets, places, progress=False)
        except BaseException:
            _merge(self.adapters, -1)
            raise
        parts = [part for weight in found.values() for part in _parts(weight)]
        share_from_first([*parts, *plain.parameters(), *plain.buffers()], self.groups)
        activations.install(plain, agreed(activations.installed(plain), self.groups, device))
        for target in targets:
            target.parameter.copy_(found[target.name].dequantize())
        return found

    def _check_finite(self) -> None:
        trained = (one for adapter in self.adapters for one in adapter.layer.parameters() if one.requires_grad)
        check_finite([("the adapters", torch.stack([one.detach().float().mul(0).sum().cpu() for one in trained]))])

    def _check_replicas(self) -> None:
        """A DDP wrapper that is older than the scales' parameters does not average their gradients."""
        gradients = [weight.change.grad for weight in self.adapted if weight.change.grad is not None]
        total = math.fsum(float(gradient.cpu().double().sum()) for gradient in gradients) if self.groups else 0
        for group in self.groups:
            try:
                agree({"the scales' gradient": repr(total)}, group, self.weights[0].target.parameter.device)
            except QadmmError as error:
                raise QadmmError("With LoRA, build ADMMQuantizer before you wrap the model in DDP.") from error

    def _settings(self) -> str:
        schemes = {
            weight.target.name: [weight.target.scheme.to_json(), weight.adapter is not None] for weight in self.weights
        }
        return json.dumps(schemes | {"activations": self.places.describe()})

    @torch.no_grad()
    def _restore(self, saved: Sequence[tuple[Tensor, Tensor]]) -> None:
        for tensor, values in saved:
            tensor.copy_(values)
        drop_weight_copies(self.model)


def _merge(adapters: Iterable[Adapter], sign: int = 1) -> None:
    for adapter in adapters:
        adapter.weight.copy_(adapter.delta().mul_(sign).add_(adapter.weight))


def _parts(weight: QuantizedWeight) -> list[Tensor]:
    return [part for part in (weight.codes, weight.scales, weight.zero_points, weight.offsets) if part is not None]
