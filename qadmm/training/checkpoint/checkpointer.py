"""Saves a run to a state_dict, and restores it from one."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from qadmm.distributed import assign, in_job, local
from qadmm.errors import QadmmError, listed, warn_user
from qadmm.training import base_optimizer
from qadmm.training.checkpoint import template
from qadmm.training.checkpoint.format import QuantizerState, began_calibrated, merge, signature, split
from qadmm.training.layer import Layer, make_layers
from qadmm.training.methods.latent import LatentMethod
from qadmm.training.run import TrainingRun
from qadmm.training.stack import make_stacks
from qadmm.training.state import Extent, Slot, State
from qadmm.training.swap import Swap
from qadmm.weights import QuantizedWeight


class Checkpointer:
    def __init__(self, run: TrainingRun, swap: Swap) -> None:
        self.run, self.swap = run, swap
        self._refitted: list[tuple[Tensor, Tensor, int]] = []
        self._probed = False
        """Whether torch.distributed.checkpoint has asked for the keys since the last step."""
        self._placeholder: object = None
        """The base optimizer's state, while it is only the probing step's. Loading a state replaces that object."""

    @contextmanager
    def noting_refits(self) -> Iterator[None]:
        """Keep the old values of the float parameters that calibration changes, until the first step.

        Lightning loads a checkpoint's model before it builds the optimizer, so calibration then runs on trained biases.
        """
        quantized = {id(layer.parameter) for layer in self.run.layers}
        before = [(one, local(one).clone()) for one in self.run.model.parameters() if id(one) not in quantized]
        yield
        changed = ((one, old) for one, old in before if not is_fake(old) and not old.equal(local(one)))
        self._refitted = [(one, old, one._version) for one, old in changed]

    def answer_probing_step(self) -> None:
        """Show the state's keys, and leave the run where it is."""
        if not base_optimizer.drives_closure(self.run.base):
            self.run.base.step()
        self._probed, self._placeholder = True, self.run.base.state
        self.state_dict()

    def before_step(self) -> None:
        """Remove what was there only to be seen. Rprop and ASGD would keep the probing step's rate of 0 for good."""
        template.hide_keys(self.run.base)
        if self._placeholder is self.run.base.state:
            self.run.base.state.clear()
        self._probed, self._placeholder, self._refitted = False, None, []

    @torch.no_grad()
    def state_dict(self) -> dict[str, Any]:
        """A run that has not started shows a state only where it may be loaded into, since it has none to save."""
        run, held = self.run, self.swap.held
        run.follow()
        template.hide_keys(run.base)
        is_template = self._probed or template.has_all_its_state(run.base)
        states = run.states(run.stacks or (run.new_stacks(held) if is_template else ()))
        counters = {"step": run.steps, "started": int(run.started), "held": len(held)} | run.rank_state.identity()
        contents = QuantizerState(_signature(run, run.layers), counters, {layer.index: {} for layer in run.layers})
        contents.base_is_placeholder = self._placeholder is run.base.state
        contents.began_calibrated = run.began_calibrated
        if run.ranges.places.grids:
            contents.ranges = run.ranges.state(only_shared=bool(run.process_groups()))
        for layer in run.layers if states else ():
            self._write_layer(contents, layer, states[layer], receives=is_template and not run.steps)
        contents.tensors[0] |= run.rank_state.tensors() | {f"held{index}": tensor for index, tensor in enumerate(held)}
        packed = merge(run.base, [layer.parameter for layer in run.layers], contents)
        if self._probed or (in_job() and run.base.state):
            template.show_keys(run.base, packed)
        return packed

    @torch.no_grad()
    def load_state_dict(self, packed: dict[str, Any]) -> None:
        """Nothing changes unless the whole state_dict fits."""
        run = self.run
        plain, contents = split(packed)
        run.follow()
        layers, counters, own = self._matching_layers(contents), contents.counters, contents.tensors[0]
        run.rank_state.check(counters, own, layers)
        self._check_held(counters.get("held", 0), own, layers)
        states = {layer: self._read_layer(contents, layer) for layer in layers if counters["started"]}
        run.ranges.check_state(contents.ranges or {})
        template.hide_keys(run.base)
        run.base.load_state_dict(plain)
        self._warn_of_selection(layers)
        run.layers, run.steps, run.stacks = layers, counters["step"], []
        for layer in layers:
            layer.is_pruned = layer.index in contents.pruned
        run.stacks = make_stacks(states, states.__getitem__)
        run.trained = {layer.name for layer in layers if layer.parameter.requires_grad and run.steps}
        run.began_calibrated = began_calibrated(contents, run.options)
        self._placeholder = run.base.state if contents.base_is_placeholder else None
        run.rank_state.restore(own)
        if contents.ranges is not None:
            run.ranges.load_state(contents.ranges)
            run.ranges.attach()
        while run.steps and self._refitted:
            parameter, old, version = self._refitted.pop()
            if parameter._version == version:  # otherwise the model's part of the checkpoint was loaded since
                local(parameter).copy_(old)
        self.swap.cancel_pending()
        if counters.get("held"):
            self._return_to_training_point(contents)

    def _write_layer(self, contents: QuantizerState, layer: Layer, state: State, receives: bool) -> None:
        tensors = contents.tensors[layer.index]
        for slot, tensor in state.tensors():
            if slot.in_record:
                contents.numbers.setdefault(slot.key, []).append(0.0 if is_fake(tensor) else tensor.item())
            elif slot.key != "pruned" or not isinstance(self.run.method, LatentMethod):  # there they are where z is 0
                stored = _with_own_storage(tensor.view(_stored_shape(slot, tensor, layer)))
                tensors[slot.key] = layer.shard.distribute(stored) if slot.extent is Extent.WEIGHT else stored
        contents.pruned += [layer.index] * layer.is_pruned
        if receives and "softness" in tensors:  # version 2's is complex, and must not be cast as it is loaded into this
            tensors["softness"] = tensors["softness"].to(torch.complex64)

    def _read_layer(self, contents: QuantizerState, layer: Layer) -> State:
        """The layer's state, made of the checkpoint's own tensors."""
        saved = dict(contents.tensors[layer.index])
        is_pruned = layer.index in contents.pruned
        if is_pruned and isinstance(self.run.method, LatentMethod) and "latent" in saved:
            saved["pruned"] = saved["latent"] == 0

        def read(slot: Slot, example: Tensor) -> Tensor:
            if slot.in_record and layer.index < len(contents.numbers.get(slot.key, ())):
                return torch.tensor([contents.numbers[slot.key][layer.index]], device="cpu")
            if slot.key not in saved or saved[slot.key].shape != _stored_shape(slot, example, layer):
                advice = " Load the pruned model before you build the optimizer." if slot.key == "pruned" else ""
                raise QadmmError(
                    f"This state_dict is incomplete: it lacks the {slot.key} of {layer.name}. With "
                    f"torch.distributed.checkpoint, load into what get_state_dict() returns.{advice}"
                )
            tensor = local(saved[slot.key])
            tensor = tensor if example.is_floating_point() else tensor.to(example.dtype)
            return tensor.reshape(-1, *example.shape[1:])

        return self._example(layer, is_pruned).map(read)

    def _example(self, layer: Layer, is_pruned: bool) -> State:
        """A state without values, which has the fields and shapes of the layer's."""
        grid, layout = layer.scheme.grid, layer.scheme.layout
        x, scale = torch.empty(layout.shape, device="meta"), torch.empty(layout.scale_shape, device="meta")
        optional = scale if grid.has_zero_points else None, scale if grid.has_offsets else None
        state = self.run.method.start(QuantizedWeight(x.to(grid.code_dtype), scale, grid, layout, *optional), x)
        state.pruned = x.bool() if is_pruned else None
        return state

    def _matching_layers(self, contents: QuantizerState) -> list[Layer]:
        """The run's layers, or those that an earlier release selected if the checkpoint began with those."""
        run = self.run
        if contents.signature == _signature(run, run.layers):
            return run.layers
        try:
            layers = make_layers(run.named_targets(), run.base)
        except QadmmError:
            layers = []
        if contents.signature != _signature(run, layers):
            raise QadmmError(
                "This state_dict was saved with another model, grid, group_size, activations, method, compact_state or "
                "kind of penalty."
            )
        return layers

    def _warn_of_selection(self, layers: Sequence[Layer]) -> None:
        if dropped := {layer.name for layer in self.run.layers} - {layer.name for layer in layers}:
            warn_user(f"This run began with a release that left {listed(sorted(dropped), 3)} in float, and goes on so.")

    def _check_held(self, held: int, saved: dict[str, Tensor], layers: Sequence[Layer]) -> None:
        if self.swap.held and "held0" not in saved:
            raise QadmmError("load_state_dict() was called inside quantized(), whose exit would undo the model's part.")
        if held and held != len(self.run.swapped_tensors(layers)):
            raise QadmmError("This state_dict was saved with another model.")
        if held and "held0" not in saved and not isinstance(self.run.method, LatentMethod):
            raise QadmmError(
                "This state_dict was saved inside quantized(), and the loader left out its float weights. "
                "With torch.distributed.checkpoint, call get_state_dict inside quantized() to load it."
            )

    def _return_to_training_point(self, contents: QuantizerState) -> None:
        """In a checkpoint from inside quantized(), the model's part holds the discrete weights and ours the float."""
        run, swap, saved = self.run, self.swap, contents.tensors[0]
        if "held0" in saved:
            tensors = run.swapped_tensors(run.layers)
            for index, tensor in enumerate(swap.held or tensors):
                assign(tensor, saved[f"held{index}"])
            tensors = [] if swap.held else tensors
        else:  # torch.distributed.checkpoint reads only the keys that the optimizer has outside quantized()
            tensors = [layer.parameter for layer in run.layers]
            for layer in () if run.started else run.layers:
                assign(layer.parameter, contents.tensors[layer.index]["latent"])
            for stack in run.stacks:
                run.method.place([stack], run.steps) if stack.trained else stack.write_y()
        swap.note_writes()
        swap.keep_through_next_load(tensors)


def _signature(run: TrainingRun, layers: Sequence[Layer]) -> int:
    return signature([layer.scheme for layer in layers], run.options, run.ranges.places.describe())


def _stored_shape(slot: Slot, tensor: Tensor, layer: Layer) -> tuple[int, ...]:
    """A checkpoint has no axis for the layers, and none for the rows of a parameter that is a single number."""
    is_scalar = slot.extent is Extent.WEIGHT and not layer.scheme.layout.shape and tensor.dim() == 1
    return tuple(tensor.shape[1:] if slot.extent is Extent.LAYER or is_scalar else tensor.shape)


def _with_own_storage(view: Tensor) -> Tensor:
    """The same memory. Pickling a view would write the whole stack, once for each of its layers."""
    is_plain = type(view) is Tensor and view.numel() > 0 and view.device.type in ("cpu", "cuda")
    return torch.from_dlpack(view) if is_plain else view
