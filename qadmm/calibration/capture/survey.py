"""A few plain forward passes that learn how a model uses its weights."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qadmm.calibration.capture.forwards import Forward
from qadmm.calibration.capture.origins import Notes, Origin
from qadmm.calibration.capture.post_norm import first_rows, norm_gain
from qadmm.calibration.capture.tracking import KEEP_VALUES, Address, MaskRule, MaskRules, Tracker
from qadmm.calibration.capture.uses import Part, Use
from qadmm.errors import QadmmError
from qadmm.model import Target
from qadmm.model.substituting import Variant

Step = Part | int
"""A matmul, or a BatchNorm by the id of its running mean."""

_ADDITIONS = {"add", "add_", "__add__", "__radd__", "__iadd__"}


@dataclass
class _Output:
    """What becomes of a matmul's output."""

    part: Part
    time: int
    shape: torch.Size
    consumers: list[str] = field(default_factory=list)
    residual: Address | None = None
    norm_gain: Tensor | None = None


class _Made(NamedTuple):
    address: Address
    time: int


class Survey(Tracker):
    """How the first batch uses the weights, their biases and the BatchNorm statistics."""

    def __init__(self, variant: Variant, forward: Forward) -> None:
        super().__init__(variant, forward, {})
        self.steps: Counter[Step] = Counter()
        """How often each runs, in the order of their first runs."""
        self.samples: dict[Part, float] = defaultdict(float)
        """The rows that each matmul is given, for each of its inputs."""
        self.input_bytes: list[int] = []
        """Of each call of a matmul."""
        self.lookups: set[str] = set()
        self.reads: set[int] = set()
        """The ids of the model's tensors that are used other than in a matmul or a lookup."""
        self.written: set[str] = set()
        """The weights to which the model writes."""
        self.gains: dict[str, tuple[Tensor, int]] = {}
        """weight_norm's gain and axis, for each weight that it normalises."""
        self._biases: dict[Part, list[Origin | None]] = defaultdict(list)
        self._outputs: dict[Part, _Output] = {}
        self._carriers: Notes[_Output] = Notes()
        self._made: Notes[_Made] = Notes()
        self._time = 0
        self._latest: tuple[_Output, Tensor] | None = None
        self._unpadded = min((float(mask.kept.float().mean()) for mask in forward.padding.masks.values()), default=1.0)

    def before_matmul(self, use: Use) -> None:
        self.count_use(use.part, use.inputs, use.count)
        self.steps[use.part] += 1
        self.input_bytes.append(use.inputs.numel() * use.inputs.element_size())
        self.samples[use.part] += use.count * self._unpadded / use.width
        self._biases[use.part].append(self.origin(use.bias))

    def after_matmul(self, use: Use, output: Tensor) -> Tensor:
        self._carriers[output] = self._outputs[use.part] = _Output(use.part, self._time, output.shape)
        is_plain = use.window is None and output.dim() > 1 and output.numel()
        self._latest = (self._outputs[use.part], first_rows(output)) if is_plain else None
        return output

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        self.lookups.add(target.name)
        return output

    def before_batch_norm(self, inputs: Tensor, mean: Tensor) -> None:
        self.steps[id(mean)] += 1

    def on_weight_norm(self, target: Target, gain: Tensor, axis: int) -> None:
        if id(gain) in self.inventory.tensors and id(gain) not in self.inventory.targets:
            self.gains[target.name] = gain, axis

    def on_read(self, tensor: Tensor) -> None:
        self.reads.add(id(tensor))

    def on_write(self, target: Target) -> None:
        self.written.add(target.name)

    def on_result(self, address: Address, args: Sequence[Any], result: Tensor) -> None:
        self._time += 1
        flat = [one for argument in args for one in (argument if type(argument) in (list, tuple) else [argument])]
        for position, argument in enumerate(flat):
            if (output := self._carriers.get(argument)) is None:
                continue
            if address.function in KEEP_VALUES and position == 0:
                self._carriers[result] = output
                continue
            output.consumers.append(address.function)
            if address.function in _ADDITIONS and len(flat) == 2 and len(output.consumers) == 1:
                other = flat[1 - position]
                if (made := self._made.get(other)) and made.time <= output.time and other.shape == argument.shape:
                    output.residual = made.address
            if result is argument:
                self._carriers[result] = _Output(output.part, self._time, output.shape)  # it holds other values now
        if address.function in _ADDITIONS and len(flat) == 2:
            self._find_post_norm(flat)
        self._made[result] = _Made(address, self._time)

    def _find_post_norm(self, terms: Sequence[Any]) -> None:
        """Note if one term of a sum is the latest matmul's output after an RMS norm, and the other is older."""
        if self._latest is None:
            return
        output, rows = self._latest
        if output.residual or not all(isinstance(term, Tensor) and term.shape == output.shape for term in terms):
            return
        for stream, added in (terms, terms[::-1]):
            made = self._made.get(stream)
            if made and made.time <= output.time and (gain := norm_gain(rows, first_rows(added))) is not None:
                output.residual, output.norm_gain = made.address, gain

    @property
    def last_product(self) -> Part | None:
        return next((step for step in reversed(self.steps) if isinstance(step, Part)), None)

    @property
    def residuals(self) -> dict[Part, Address]:
        """For each matmul whose output is only added to something that exists before it: where that comes from."""
        return {
            part: address
            for part, output in self._outputs.items()
            if (address := output.residual) and self.steps[part] == 1
            if len(output.consumers) == 1 or output.norm_gain is not None
            if address.after is None or self.steps[address.after] == 1
        }

    def norm_gain(self, part: Part) -> Tensor | None:
        """The gain of an RMS norm between the matmul and the residual stream, if there is one."""
        return self._outputs[part].norm_gain if part in self._outputs else None

    def is_normalized(self, part: Part) -> bool:
        """Whether the matmul's output goes into a BatchNorm and nowhere else."""
        return part in self._outputs and self._outputs[part].consumers == ["batch_norm"]

    def bias(self, part: Part) -> Origin | None:
        """The matmul's bias, if it is a float tensor of the model whose values nothing else uses."""
        first, *others = self._biases.get(part) or [None]
        if first is None or first.derivation or id(first.tensor) in self.reads | self.inventory.targets.keys():
            return None

        def is_same(origin: Origin | None) -> bool:
            return origin is not None and origin.tensor is first.tensor and origin.view == first.view

        is_shared = any(map(is_same, (one for key, uses in self._biases.items() if key != part for one in uses)))
        return first if all(map(is_same, others)) and not is_shared and len(first.view.shape) == 1 else None


class Order:
    """Sort keys that put the steps in the order in which they run.

    A step that the survey did not see, such as an expert, follows the one declared before it. The stacked experts of a
    module go expert by expert, unless the survey saw them go weight by weight.
    """

    def __init__(self, model: nn.Module, targets: Sequence[Target], survey: Survey) -> None:
        self._targets = {target.name: target for target in targets}
        self._seen = {step: (position, 0) for position, step in enumerate(survey.steps)}
        self._first: dict[str | int, tuple[int, int]] = {}
        self._last: dict[str, int] = {}
        for step, (position, _) in self._seen.items():
            self._first.setdefault(step.name if isinstance(step, Part) else step, (position, 0))
            if isinstance(step, Part):
                self._last[step.name] = position
        names, previous = {id(target.parameter): target.name for target in targets}, (-1, 0)
        for module in model.modules():
            for tensor in (*module.parameters(recurse=False), *module.buffers(recurse=False)):
                previous = self._first.setdefault(names.get(id(tensor), id(tensor)), (previous[0], previous[1] + 1))
        self._leads = {target.name: self._lead(target) for target in targets if target.role == "expert"}

    def __call__(self, step: Step) -> tuple[int, ...]:
        if isinstance(step, int):
            return self._first[step]
        if step.name not in self._leads:
            return self._seen.get(step) or (*self._first[step.name], step.start)
        layout = self._targets[step.name].layout
        return *self._leads[step.name], step.start * layout.blocks // layout.channels, *self._first[step.name]

    def _lead(self, target: Target) -> tuple[int, int]:
        """The key of the first stack that takes turns with this one."""
        own = self._first[target.name]
        siblings = [one.name for one in self._targets.values() if one.owners[0][0] is target.owners[0][0]]
        lead = min(siblings, key=self._first.__getitem__)
        is_done_before = self._first[lead][0] < self._last.get(lead, -1) < own[0]
        return own if is_done_before else self._first[lead]


class _Fingerprints(Tracker):
    """A number for each row of each matmul's and each lookup's output."""

    def __init__(self, variant: Variant, forward: Forward) -> None:
        super().__init__(variant, forward, {})
        self.rows: dict[tuple[Part | str, int], Tensor] = {}

    def before_matmul(self, use: Use) -> None:
        if use.window is None:
            self._note(use.part, use.inputs)

    def after_matmul(self, use: Use, output: Tensor) -> Tensor:
        if use.window is not None:
            self._note(use.part, use.outputs_as_rows(output))
        return output

    def after_lookup(self, target: Target, output: Tensor) -> Tensor:
        self._note(target.name, output)
        return output

    def _note(self, key: Part | str, rows: Tensor) -> None:
        self.rows[key, self.uses[key]] = rows.float().abs().sum(-1).flatten()
        self.uses[key] += 1


def mask_rules(forwards: Sequence[Forward], variant: Variant) -> MaskRules:
    """Find the mask of each matmul by experiment: the rows of padding change when the inputs under a mask do."""
    best: dict[tuple[Part | str, int], tuple[float, MaskRule]] = {}
    examples = {name: forward for forward in reversed(forwards) for name in forward.padding.masks}
    for name, forward in examples.items():
        forward(plain := _Fingerprints(variant, forward))
        for inputs in forward.padding.disturbances(name):
            with suppress(QadmmError):
                forward.caller(inputs, forward.given_index, disturbed := _Fingerprints(variant, forward))
                break
        padding = ~forward.padding.masks[name].kept.cpu()
        for key, rows in plain.rows.items():
            if key not in disturbed.rows or not len(rows) == len(disturbed.rows[key]) == padding.numel():
                continue
            changed = ~torch.isclose(rows, disturbed.rows[key], rtol=1e-5, atol=0).cpu()
            for rule, expected in ((MaskRule(name), padding.flatten()), (MaskRule(name, True), padding.T.flatten())):
                agreement = float((changed & expected).sum() / (changed | expected).sum())
                if changed[expected].float().mean() >= 0.5 and agreement > best.get(key, (0.0,))[0]:
                    best[key] = agreement, rule
    return {key: rule for key, (_, rule) in best.items()}
