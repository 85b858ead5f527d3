"""The function that users call."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

from torch import nn

from qadmm.activations import ActivationSpec
from qadmm.distributed import agree, mesh_groups, replicas, reshard, together
from qadmm.errors import QadmmError, listed
from qadmm.files import PathLike
from qadmm.model import GridSpec, Target, select
from qadmm.model.offloading import offloaded
from qadmm.model.outputs import OutputKind
from qadmm.training.distill.checkpoint import DistillCheckpoint
from qadmm.training.distill.data import split
from qadmm.training.distill.packed_weight import packed_bytes
from qadmm.training.distill.result import DistilledWeights
from qadmm.training.distill.settings import DistillSettings, Trained
from qadmm.training.distill.stages import Distillation
from qadmm.training.distill.student import Student
from qadmm.training.start import adopt
from qadmm.weights import GroupSize, QuantizedWeight

_FULL_BYTES = 26  # 4 for the float value, 1 for the start, 4 for the gradient, 8 for Adam and 9 for ADMM
_FULL_GROUP_BYTES = 28


def distill(
    model: nn.Module,
    batches: Iterable[Any],
    grid: GridSpec | None = None,
    *,
    steps: int = 500,
    train: Trained = "all",
    group_size: GroupSize = None,
    activations: ActivationSpec = None,
    held_out: Iterable[Any] | None = None,
    calibration: Iterable[Any] | None = None,
    start: Mapping[str, QuantizedWeight] | None = None,
    learning_rate: float | None = None,
    output: OutputKind | None = None,
    top_logits: int | None = None,
    keep_zeros: bool | None = None,
    augment: bool = True,
    checkpoint: PathLike | None = None,
    progress: bool = True,
) -> DistilledWeights:
    """Quantization-aware training without labels: calibrate a model, and train it to give the float model's outputs.

    The codes, the scales, the biases and the norms' weights train. In a classifier or an image model, the outputs of
    the blocks are matched too. A convolutional network's early layers first train alone, for as many steps again.
    If the end is no nearer to the float model than the start on held-out batches, a warning says so and the model keeps
    the start. If the call fails or is interrupted, the model is as it was. Under DDP or FSDP2 all processes call this,
    each with batches of its own.

    Args:
        model: Changed in place. It runs in eval mode, and under autocast if the call does.
        batches: One for each step, in the forms that `calibrate` takes. They are repeated as often as needed.
        grid: A name, a grid, or a mapping from parameter-name patterns to either, such as a plan. The default is int4.
        steps: The number of training steps.
        train: "all", or "scales" to keep the codes packed and fixed. That takes under 2 bytes a weight in place of 26,
            and a model that accelerate has offloaded. With a vector codebook such as iq2_xs, only scales can train.
        group_size: Inputs per scale. The default is one scale per output channel.
        activations: A grid for the inputs of the quantized layers, or a mapping, as for `calibrate`. Static ranges
            are learned, and the teacher's activations stay float. The default is none, or those of `start`.
        held_out: The batches on which the start and the end are judged. By default up to four are set aside.
        calibration: The batches to calibrate on. The default is the first few of `batches`.
        start: Weights to begin with, in place of calibration, `grid` and `group_size`. The model must still be float.
        learning_rate: Adam's largest step, in spacings of the grid. By default short trials choose it.
        output: Whether the model returns "logits" or "features", such as embeddings. By default its output tells.
        top_logits: Store so many logits for each position of each batch beforehand, and keep no float copy of the
            weights on the device. The teacher then runs only once for a batch that is repeated.
        keep_zeros: Whether weights that are exactly 0 stay 0. By default they do in a weight that looks pruned.
        augment: Whether images that come a second time are shifted, mirrored and mixed at random.
        checkpoint: A file that is written every five minutes and on Ctrl-C. The same call goes on from it.
        progress: Whether to show progress bars.

    Returns:
        The codes and scales of each quantized parameter by name, for `qadmm.save`. `start_distance` and `end_distance`
        are the held-out figures, `improved` says whether the end was kept, and `losses` has each step's distance.

    Raises:
        QadmmError: If an option is invalid, there are no batches, a batch does not fit the model, the model's
            output has no gradient, or the checkpoint is damaged or belongs to another run.

    Example:
        >>> import torch, qadmm
        >>> _ = torch.manual_seed(0)
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.ReLU(), torch.nn.Linear(32, 4))
        >>> batches = torch.randn(40, 64, 8).unbind()
        >>> weights = qadmm.distill(model, batches, "binary", steps=40, calibration=[batches[0][:4]], progress=False)
        >>> weights.trained, weights.end_distance < weights.start_distance
        (('0.weight', '2.weight'), True)
    """
    settings = DistillSettings(steps, learning_rate, output, top_logits, keep_zeros, bool(augment), train)
    if not isinstance(model, nn.Module):
        raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
    replicas.refuse_unsupported(model)
    reshard(model)
    _refuse_absent(model, train)
    if start is not None:
        grid, activations = adopt(model, start, activations, beside=(grid, group_size, calibration))
    targets = select(model, "int4" if grid is None else grid, group_size, warn=start is None)
    in_place = _trains_codes(targets, train)
    if not in_place and mesh_groups(model.parameters()):
        raise QadmmError(
            'Training only the scales, as train="scales" and vector codebooks do, takes no sharded model. Use '
            "DistributedDataParallel in place of FSDP2."
        )
    student = Student(model, targets, activations, in_place)
    if not student.trained_floats and not any(in_place or one.grid.scaled for one in student.trained_targets):
        raise QadmmError("Nothing can train: the weights, biases and norms are all frozen. Use qadmm.calibrate.")
    for group in student.groups:
        schemes = {target.name: list(target.scheme.to_json().values()) for target in student.targets}
        given = {"start": start is not None, "checkpoint": checkpoint is not None}
        schemes["activations"] = list(student.places.describe().items())
        agree(asdict(settings) | schemes | given, group, student.device)
    with student.in_session(teacher_device="cpu" if top_logits else None):
        student.check_finite()
        with together(student.groups, student.device):
            data = split(batches, held_out)
        file = None if checkpoint is None else DistillCheckpoint(checkpoint, student, settings, data)
        return Distillation(student, data, settings, file, progress).run(start, calibration)


def training_bytes(targets: Sequence[Target], train: Trained = "all") -> int:
    """About the memory that `distill` takes for these weights, beside the float model and the activations."""
    if not _trains_codes(targets, train):
        return sum(packed_bytes(target.scheme) for target in targets)
    return sum(
        _FULL_BYTES * target.parameter.numel() + _FULL_GROUP_BYTES * math.prod(target.layout.scale_shape)
        for target in targets
    )


def _trains_codes(targets: Sequence[Target], train: Trained) -> bool:
    """The codes of a vector codebook cannot be trained."""
    return train == "all" and all(target.grid.vector_size == 1 for target in targets)


def _refuse_absent(model: nn.Module, train: Trained) -> None:
    loadable = offloaded(model) if train == "scales" else {}
    if absent := [name for name, one in model.named_parameters() if one.is_meta and id(one) not in loadable]:
        raise QadmmError(
            f"Training needs all weights in memory, and {listed(absent, 2)} is offloaded or on the meta device. "
            'Load the model whole or shard it with FSDP2. train="scales" takes a model that accelerate has offloaded.'
        )
