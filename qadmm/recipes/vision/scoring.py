"""A classifier's class scores, its loss and its accuracy."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from tqdm.auto import tqdm

from qadmm.errors import QadmmError, listed
from qadmm.model.running import evaluating
from qadmm.recipes.hardware import Hardware
from qadmm.recipes.vision.datasets import Dataset, Split


def logits_of(output: Any) -> Tensor:
    """The class scores in a model's output: a tensor, its `logits`, or the first item of a tuple."""
    logits = getattr(output, "logits", output)
    if isinstance(logits, Mapping):
        logits = next(iter(logits.values())) if len(logits) == 1 else logits.get("logits", logits.get("out"))
    if isinstance(logits, tuple | list) and logits:
        logits = logits[0]
    if not isinstance(logits, Tensor):
        keys = f" with the keys {listed(map(str, output))}" if isinstance(output, Mapping) else ""
        raise QadmmError(
            f"The model's output is a {type(output).__name__}{keys}. It must be a tensor of class scores, a tuple that "
            "starts with one, or hold one as `logits`."
        )
    return logits


def accuracy(model: nn.Module, data: Dataset, split: Split, hardware: Hardware) -> float:
    """Percent of `split` that the model gets right, in the model's own precision."""
    return accuracy_and_loss(model, data, split, hardware)[0]


def accuracy_and_loss(model: nn.Module, data: Dataset, split: Split, hardware: Hardware) -> tuple[float, float]:
    """`accuracy`, and the mean cross-entropy."""
    right, loss = torch.zeros((), dtype=torch.long, device=hardware.device), torch.zeros((), device=hardware.device)
    batches = [part for part in hardware.share(torch.arange(len(split))).split(data.batch_size) if len(part)]
    hardware.share_buffers(model)
    with evaluating(model):
        for positions in tqdm(batches, "evaluating", disable=True if hardware.rank else None, leave=False, delay=2):
            inputs, labels = data.batch(split, positions, hardware.device)
            logits = logits_of(model(inputs))
            right += (logits.argmax(1) == labels).sum()
            loss += functional.cross_entropy(logits.float(), labels, reduction="sum").nan_to_num(1e30, 1e30)
    return 100 * int(hardware.total(right)) / len(split), float(hardware.total(loss)) / len(split)


def compare(model: nn.Module, teacher: nn.Module, data: Dataset, hardware: Hardware) -> dict[str, float]:
    """On the test images: the mean KL from the teacher, and the percent for which both choose the same class."""
    sums = torch.zeros(2, device=hardware.device)
    with evaluating(model), evaluating(teacher):
        for positions in filter(len, hardware.share(torch.arange(len(data.test))).split(data.batch_size)):
            inputs, _ = data.batch(data.test, positions, hardware.device)
            ours, theirs = (logits_of(one(inputs.clone())).log_softmax(1) for one in (model, teacher))
            sums[0] += functional.kl_div(ours, theirs, reduction="sum", log_target=True)
            sums[1] += 100 * (ours.argmax(1) == theirs.argmax(1)).sum()
    return dict(zip(("kl", "agreement"), (hardware.total(sums) / len(data.test)).tolist(), strict=True))


def summed_loss(kind: str, data: Dataset, hardware: Hardware, network: nn.Module, positions: Tensor) -> Tensor:
    """The sum of the losses of the training images at `positions`, augmented."""
    inputs, labels = data.batch(data.train, positions, hardware.device, augment=True)
    with hardware.autocast():
        logits = logits_of(network(inputs)).float()
    if kind == "squared-hinge":  # torch divides by the classes; Huang et al. sum over them
        return functional.multi_margin_loss(logits, labels, p=2, reduction="sum") * logits.shape[1]
    return functional.cross_entropy(logits, labels, reduction="sum")
