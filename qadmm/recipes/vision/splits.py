"""Works out which folders of images are the splits, and which the classes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from qadmm.errors import QadmmError, listed
from qadmm.recipes.vision.tree import Tree, scan

_WORDS = {
    "train": r"train(ing)?(set|data|images)?|trn",
    "validation": r"val(id(ate|ation)?)?(set|data|images)?|dev",
    "test": r"test(ing)?(set|data|images)?|tst|eval(uation)?|holdout",
}
_PLAIN_NAMES = {"train", "training", "val", "valid", "validation", "test", "testing"}
_AS_THEY_ARE = "If these folders are the classes, give --set data.train_folder=."

Named = Mapping[str, str | None]
"""The folder that the user gave for each split, if any. "" says that the split has none."""


def find_splits(top: Tree, named: Named) -> dict[str, dict[str, Tree]]:
    """Each split's class folders by name, including those without images."""
    given = {split: _named_folder(top, split, name) for split, name in named.items() if name}
    tree = top if "train" in given else _unwrapped(top)
    rest = replace(tree, folders=[part for part in tree.folders if part not in given.values()])
    nested = [part for part in rest.filled if part.filled]
    if given.get("train") is top:
        roots = given | {"train": rest}
    elif "train" in given or any(_is_training_split(part, rest.filled) for part in nested):
        roots = _by_split(nested, named) | given
    elif not given and (inverted := _splits_inside_classes(rest.filled)):
        return inverted
    else:
        _refuse_splits_as_classes(rest)
        roots = {"train": rest} | given
    splits: dict[str, dict[str, Tree]] = {}
    for split in filter(roots.__contains__, _WORDS):
        splits[split] = {part.name: part for part in _unwrapped(roots[split], splits.get("train", {})).folders}
    return splits


def find_unlabelled_splits(top: Tree, named: Named) -> dict[str, list[Path]]:
    """Each split's images, at any depth. Without a folder of its own, the training split has all that are left."""
    roots = _by_split(_unwrapped(top).filled, named)
    roots |= {split: _named_folder(top, split, name, has_classes=False) for split, name in named.items() if name}
    splits = {split: root.all_images() for split, root in roots.items() if split != "train"}
    taken = {file for files in splits.values() for file in files}
    training = [file for file in roots.get("train", top).all_images() if file not in taken]
    return splits | {"train": training} if training else {"train": top.all_images()}


def _named_folder(top: Tree, split: str, name: str, has_classes: bool = True) -> Tree:
    path = top.path / name
    tree = next((part for part in top.walk() if part.path == path), None) or (scan(path) if path.is_dir() else None)
    if tree is None or not (tree.filled if has_classes else tree.all_images()):
        place = " in class folders" if has_classes else ""
        raise QadmmError(f"data.{split}_folder is {path}, which is not a folder that holds images{place}.")
    return tree


def _unwrapped(tree: Tree, classes: Mapping[str, Tree] | None = None) -> Tree:
    """Step into folders that only wrap the rest, as archives leave them: seg_train/seg_train/CLASS."""
    while len(inner := tree.filled) == 1 and len(_unwrapped(inner[0]).filled) > 1:
        if inner[0].name in (classes or {}):
            break
        tree = inner[0]
    return tree


def _read_name(folder: Tree) -> tuple[str | None, str]:
    """The split that one word of a folder's name stands for, and the other words."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", folder.name)]
    found = [(split, word) for word in words for split, known in _WORDS.items() if re.fullmatch(known, word)]
    if len(found) != 1:
        return None, ""
    return found[0][0], " ".join(word for word in words if word != found[0][1])


def _is_training_split(folder: Tree, siblings: list[Tree]) -> bool:
    """A class can have such a name too, as `bullet_train` has, but it holds images and has no `bullet_test`."""
    if _read_name(folder)[0] != "train":
        return False
    loose, classes = len(folder.images), len(_unwrapped(folder).filled)
    others = [other for other in siblings if other is not folder and not _read_name(other)[0]]
    if others and (classes < 2 or 2 * loose > len(folder.all_images())):
        return False
    return folder.name.lower() in _PLAIN_NAMES or 2 * len(others) < len(siblings)


def _by_split(folders: list[Tree], named: Named) -> dict[str, Tree]:
    """The folder of each split that the user has not named. `train` wins over `train_extra`."""
    chosen = {}
    for split in (split for split in _WORDS if named.get(split) is None):
        found = [part for part in folders if _read_name(part)[0] == split]
        found = [part for part in found if part.name.lower() in _PLAIN_NAMES] or found
        if len(found) > 1:
            paths = listed(str(part.path) for part in found)
            raise QadmmError(f"Each of {paths} could be the {split} split. Name one: --set data.{split}_folder=NAME.")
        if found:
            chosen[split] = found[0]
    return chosen


def _splits_inside_classes(folders: list[Tree]) -> dict[str, dict[str, Tree]] | None:
    """CLASS/train and CLASS/test."""
    if not folders or any(part.images or not all(_read_name(inner)[0] for inner in part.filled) for part in folders):
        return None
    inside = {part.name: _by_split(part.filled, {}) for part in folders}
    if not all("train" in found for found in inside.values()):
        return None
    return {split: {name: found[split] for name, found in inside.items() if split in found} for split in _WORDS}


def _refuse_splits_as_classes(tree: Tree) -> None:
    folders = tree.filled
    names = {_read_name(part): part.name for part in folders if _read_name(part)[0]}
    if paired := [name for (_, words), name in names.items() if sum(words == other for _, other in names) > 1]:
        raise QadmmError(
            f"{listed(paired)} in {tree.path} look like splits, but there is no training split with a folder for each "
            f"class. Arrange the images as train/CLASS/* and test/CLASS/*. {_AS_THEY_ARE}"
        )
    nested = [part.name for part in folders if _read_name(part)[0] == "train" and len(_unwrapped(part).filled) > 1]
    if nested and len(folders) <= 3:
        raise QadmmError(
            f"{nested[0]} in {tree.path} could be a class or the training split. If it is the split, give "
            f"--set data.train_folder={nested[0]}. {_AS_THEY_ARE}"
        )
    inner = [{part.name for part in _unwrapped(folder).filled} for folder in folders if folder.filled]
    if 2 * len(inner) > max(2, len(folders)) and len(shared := set.intersection(*inner)) > 1:
        raise QadmmError(
            f"The folders in {tree.path} ({listed(part.name for part in folders)}) hold the same subfolders "
            f"({listed(sorted(shared))}), so either could be the classes. If they are splits, give "
            f"--set data.train_folder=NAME --set data.test_folder=NAME. {_AS_THEY_ARE}"
        )
