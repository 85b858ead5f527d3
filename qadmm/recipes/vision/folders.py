"""Lists the images of each split and class, and accounts for every other file."""

import re
from collections import Counter
from pathlib import Path

from qadmm.errors import QadmmError, listed
from qadmm.recipes.terminal import warn
from qadmm.recipes.vision.splits import Named, find_splits, find_unlabelled_splits
from qadmm.recipes.vision.tree import Tree, is_hidden, scan

_UNREAD = re.compile(r"\.(hei[cf]|hif|avif|jxl|dcm|dng|cr[23]|nef|arw|raw|exr|psd|svg|eps|pdf|ico|np[yz])", re.I)
"""The suffixes of pictures that may need another reader."""
_CONVERT = "Convert them to PNG or JPEG; for HEIC it is enough to pip install pillow-heif."

Listing = dict[str, dict[str, list[Path]]]
"""Each split's files by class. The training split has every class."""


def list_images(folder: Path, named: Named, needs_labels: bool = True) -> tuple[Listing, list[str]]:
    """The listing, and what the user should be told about it. Images without classes are listed under ""."""
    tree = scan(folder)
    try:
        return _by_class(tree, named)
    except QadmmError:
        if needs_labels or not tree.all_images():
            raise
    splits = find_unlabelled_splits(tree, named)
    used = {file for files in splits.values() for file in files}
    return {split: {"": files} for split, files in splits.items()}, [_account(tree, used)]


def _by_class(tree: Tree, named: Named) -> tuple[Listing, list[str]]:
    listing: Listing = {}
    empty = []
    for split, classes in find_splits(tree, named).items():
        for name, part in classes.items():
            if files := part.all_images():
                listing.setdefault(split, {})[name] = files
            elif unread := _unread_pictures(part):  # without this class, the later ones would get other numbers
                raise QadmmError(f"{part.path} has only images that cannot be read, as {unread[0].name}. {_CONVERT}")
            else:
                empty.append(str(part.path))
    _check_classes(tree, listing)
    used = {file for classes in listing.values() for files in classes.values() for file in files}
    return listing, [_account(tree, used), *([f"Folders without images: {listed(empty)}"] if empty else [])]


def _check_classes(tree: Tree, listing: Listing) -> None:
    if len(listing.get("train", {})) < 2:
        archives = [file.name for file in tree.others if file.name.endswith((".zip", ".gz", ".xz", ".tar", ".tgz"))]
        raise QadmmError(
            f"{tree.path} has neither IDX files (train-images-idx3-ubyte and its three companions), nor CIFAR's "
            "batches, nor images in two or more class folders (train/CLASS/*.jpg, test/CLASS/*.jpg)."
            + (" Images without classes need --distill, and keep the head." if tree.all_images() else "")
            + (f" Unpack {listed(archives)} first." if archives else "")
            + (f" It has images that cannot be read. {_CONVERT}" if _unread_pictures(tree) else "")
        )
    for split, classes in listing.items():
        if strangers := sorted(classes.keys() - listing["train"].keys()):
            raise QadmmError(
                f"The {split} split in {tree.path} has classes that the training images lack: {listed(strangers)}. "
                f"If it has no labels, leave it out with --set data.{split}_folder="
            )


def _unread_pictures(tree: Tree) -> list[Path]:
    return [file for file in tree.all_others() if _UNREAD.fullmatch(file.suffix) and not is_hidden(file)]


def _account(tree: Tree, used: set[Path]) -> str:
    """Count the files read and passed over, and warn of those that may have been meant as data."""
    unused, others = [file for file in tree.all_images() if file not in used], tree.all_others()
    if unused:
        places = listed(dict.fromkeys(str(file.parent) for file in unused), 3)
        warn(f"{len(unused):,} images are in no class of any split, and are passed over: those in {places}.")
    if unread := _unread_pictures(tree):
        warn(f"{len(unread):,} images cannot be read, and are passed over: {listed(map(str, unread), 3)}. {_CONVERT}")
    if broken := [str(file) for file in others if not file.exists() and not is_hidden(file)]:
        warn(f"These links lead nowhere, and are passed over: {listed(broken, 3)}.")
    kinds = Counter("hidden" if is_hidden(file) else file.suffix.lower() or "other" for file in others)
    kinds += Counter({"in no class": len(unused)})
    detail = f" ({listed(f'{count:,} {kind}' for kind, count in kinds.most_common())})" if kinds else ""
    return f"Files: {len(used):,} read, {kinds.total():,} passed over{detail}"
