"""Works out which of a pretrained model's outputs each class of the data stands for."""

import importlib.util
from dataclasses import replace

from qadmm.errors import listed
from qadmm.recipes.terminal import warn
from qadmm.recipes.vision.datasets import Dataset

_IMAGENET_CLASSES = 1000


def numbered_as_the_model(data: Dataset, labels: list[str], outputs: int | None) -> Dataset:
    """`labels` are the model's names for its classes, if it has any. `outputs` is their number, if the user gave it."""
    if set(data.class_names) <= set(labels):  # they need not be in sorted order
        return data.renumbered(labels)
    if outputs is not None and outputs > data.classes:
        return _as_subset(data, labels if len(labels) == outputs else [f"output {n}" for n in range(outputs)])
    if len(labels) == data.classes:
        warn(f"The data's classes are taken for the model's, in this order: {listed(labels)}. If not, give --new-head.")
    return data


def _as_subset(data: Dataset, labels: list[str]) -> Dataset:
    """The data has some of the model's classes, under other names."""
    numbers = _numbers(data.class_names, labels)
    pairs = listed(f"{name} is {numbers[i] if numbers else i}" for i, name in enumerate(data.class_names))
    if numbers is None:
        warn(
            f"The data has {data.classes} of the model's {len(labels)} classes, and their names do not say which. They "
            f"are trained as its first outputs: {pairs}. Name each folder by its output's number, or give --new-head."
        )
        return data
    names = dict(enumerate(labels)) | dict(zip(numbers, data.class_names, strict=True))
    return replace(data.renumbered(list(names.values())), notes=[*data.notes, f"The model's outputs: {pairs}"])


def _numbers(names: list[str], labels: list[str]) -> list[int] | None:
    """The output of each name, if all are numbers, parts of the labels, or ImageNet's WordNet ids."""
    outputs: dict[str, set[int]] = {}
    for number, label in enumerate(labels):
        for word in (str(number), *label.split(",")):
            outputs.setdefault(_plain(word), set()).add(number)
    if len(labels) == _IMAGENET_CLASSES and importlib.util.find_spec("timm"):
        from timm.data import ImageNetInfo

        outputs |= {synset: {number} for number, synset in enumerate(ImageNetInfo().label_names())}
    found = [outputs.get(_plain(name), set()) for name in names]
    numbers = [min(one) for one in found if len(one) == 1]
    return numbers if len(set(numbers)) == len(names) else None


def _plain(name: str) -> str:
    return str(int(name)) if name.isdecimal() else name.replace("_", " ").strip().lower()
