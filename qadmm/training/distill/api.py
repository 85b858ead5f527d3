"""The function that users call."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

from torch import nn

from qadmm.activations import ActivationSpec
from qadmm.distributed import agree, replicas, reshard, together
from qadmm.errors import QadmmError, listed
from qadmm.files import PathLike
from qadmm.model import GridSpec, Target, select
from qadmm.model.outputs import OutputKind
from qadmm.training.distill.checkpoint import DistillCheckpoint
from qadmm.training.distill.data import split
from qadmm.training.distill.distillation import Distillation
from qadmm.training.distill.result import DistilledWeights
from qadmm.training.distill.settings import DistillSettings
from qadmm.training.distill.student import Student
from qadmm.training.start import adopt
from qadmm.weights import GroupSize, QuantizedWeight


def distill(
    model: nn.Module,
    batches: Iterable[Any],
    grid: GridSpec | None = None,
    *,
    steps: int = 500,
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
    """Calibrate a trained model, and then train it on the grid to give the float model's outputs. It needs no labels.

    The codes, the scales, the biases and the norms' weights train. In a classifier or an image model, the outputs of
    the blocks are matched too. If the end is no nearer to the float model than the start on held-out batches, a warning
    says so and the model keeps the start. If the call fails or is interrupted, the model is as it was. Under DDP or
    FSDP2 all processes call this, each with batches of its own.

    Args:
        model: Changed in place. It runs in eval mode, and under autocast if the call does.
        batches: One for each step, in the forms that `calibrate` takes. They are repeated as often as needed.
        grid: A name, a grid, or a mapping from parameter-name patterns to either, such as a plan. The default is int4.
        steps: The number of training steps.
        group_size: Inputs per scale. The default is one scale per output channel.
        activations: A grid for the inputs of the quantized layers, or a mapping, as for `calibrate`. Static ranges
            are learned, and the teacher's activations stay float. The default is none, or those of `start`.
        held_out: The batches on which the start and the end are judged. By default up to four are set aside.
        calibration: The batches to calibrate on. The default is the first few of `batches`.
        start: Weights to begin with, in place of calibration, `grid` and `group_size`. The model must still be float.
        learning_rate: Adam's largest step, in spacings of the grid. The default falls with the root of `steps`.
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
        QadmmError: If an option is invalid, there are no batches, a batch does not fit the model, the model is
            offloaded or its output has no gradient, or the checkpoint is damaged or belongs to another run.

    Example:
        >>> import torch, qadmm
        >>> _ = torch.manual_seed(0)
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.ReLU(), torch.nn.Linear(32, 4))
        >>> batches = torch.randn(40, 64, 8).unbind()
        >>> weights = qadmm.distill(model, batches, "binary", steps=40, calibration=[batches[0][:4]], progress=False)
        >>> weights.trained, weights.end_distance < weights.start_distance
        (('0.weight', '2.weight'), True)
    """
    settings = DistillSettings(steps, learning_rate, output, top_logits, keep_zeros, bool(augment))
    if start is not None:
        grid, activations = adopt(model, start, activations, beside=(grid, group_size, calibration))
    student = Student(model, _targets(model, grid, group_size, start), activations)
    if not student.trained:
        raise QadmmError("Nothing can train: the weights, biases and norms are all frozen. Use qadmm.calibrate.")
    for group in student.groups:
        schemes = {target.name: list(target.scheme.to_json().values()) for target in student.targets}
        given = {"start": start is not None, "checkpoint": checkpoint is not None}
        schemes["activations"] = list(student.places.describe().items())
        agree(asdict(settings) | schemes | given, group, student.device)
    with student.in_session():
        student.check_finite()
        with together(student.groups, student.device):
            data = split(batches, held_out)
        file = None if checkpoint is None else DistillCheckpoint(checkpoint, student, asdict(settings))
        return Distillation(student, data, settings, file, progress).run(start, calibration)


def _targets(
    model: nn.Module, grid: GridSpec | None, group_size: GroupSize, start: Mapping[str, QuantizedWeight] | None
) -> list[Target]:
    if not isinstance(model, nn.Module):
        raise QadmmError(f"Expected a torch.nn.Module as the model, not {type(model).__name__}.")
    replicas.refuse_unsupported(model)
    reshard(model)
    if absent := [name for name, parameter in model.named_parameters() if parameter.is_meta]:
        raise QadmmError(
            f"Training needs all weights in memory, and {listed(absent, 2)} is offloaded or on the meta device. "
            "Load the model whole or shard it with FSDP2. qadmm.calibrate takes an offloaded model."
        )
    return select(model, "int4" if grid is None else grid, group_size, warn=start is None)
