"""Warns of the ways in which a run of transformers' Trainer loses a pretrained model."""

import inspect
import itertools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from qadmm.errors import warn_user
from qadmm.integrations.trainer_data import reading, without_labels
from qadmm.model.naming import unwrapped
from qadmm.model.running import observable, run_batch

_EXAMPLES = 64
_OTHER_CLASSES = 0.25
"""One answer for all counts as a collapse if at least this share of the labels is not the commonest class."""


def warn_of_default_rate(base: Optimizer, args: Any) -> None:
    """An optimizer that is passed in keeps its own rate. AdamW's default, 0.001, erases a BERT within ten steps."""
    default = getattr(inspect.signature(type(base)).parameters.get("lr"), "default", None)
    rates = {float(group.get("initial_lr", group.get("lr")) or 0) for group in base.param_groups}
    if rates == {default} and default > args.learning_rate:
        warn_user(
            f"The optimizer has {type(base).__name__}'s default learning rate of {default:g}, and the Trainer's "
            f"learning_rate of {args.learning_rate:g} is not used. That can erase a pretrained model. Give the "
            "optimizer its `lr`, or use quantize_trainer."
        )


def warn_of_one_class(model: nn.Module, loader: Any, args: Any) -> None:
    """Run a transformers classifier on a few training batches. Under FSDP2 all processes must call this."""
    model = unwrapped(model)
    if loader is None or not type(model).__name__.endswith(("ForSequenceClassification", "ForImageClassification")):
        return
    answers, labels = [], []
    with reading(loader, args.seed) as batches, observable(model):
        for batch in itertools.islice(batches, math.ceil(_EXAMPLES / args.train_batch_size)):
            wanted = batch.get("labels") if isinstance(batch, Mapping) else None
            if not isinstance(wanted, Tensor) or wanted.dim() != 1 or wanted.is_floating_point():
                return
            answers.append(run_batch(model, without_labels(model, batch, []))[0].argmax(-1).cpu())
            labels.append(wanted.cpu())
    if not labels or len(torch.cat(answers).unique()) > 1:
        return
    counts = torch.cat(labels).unique(return_counts=True)[1]
    if counts.max() <= (1 - _OTHER_CLASSES) * counts.sum():
        warn_user(
            f"The quantized model predicts one class for all of {int(counts.sum())} training examples, which have "
            f"{len(counts)} classes. Lower the learning rate, start from calibration, or take a grid with more bits."
        )
