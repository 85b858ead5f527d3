"""Lists all files under a folder, through links."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from qadmm.recipes.vision.images import is_image


@dataclass(frozen=True)
class Tree:
    """A folder. Every list is sorted."""

    path: Path
    images: list[Path]
    others: list[Path]
    """Files that are no images, hidden files and folders, and links that lead nowhere or in a circle."""
    folders: list["Tree"]

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def filled(self) -> list["Tree"]:
        """The folders in it that have images, at any depth."""
        return [folder for folder in self.folders if any(part.images for part in folder.walk())]

    def walk(self) -> Iterator["Tree"]:
        yield self
        for folder in self.folders:
            yield from folder.walk()

    def all_images(self) -> list[Path]:
        return sorted(file for part in self.walk() for file in part.images)

    def all_others(self) -> list[Path]:
        return [file for part in self.walk() for file in part.others]


def scan(path: Path, above: frozenset[Path] = frozenset()) -> Tree:
    """Read the names under `path`. The plot of an earlier run is left out, or its folder would be a class."""
    real = path.resolve()
    above, tree = above | {real, *real.parents}, Tree(path, [], [], [])
    for child in sorted(path.iterdir(), key=lambda child: child.name):
        if is_hidden(child):
            tree.others.append(child)
        elif not child.is_dir():
            (tree.images if is_image(child) else tree.others).append(child)
        elif child.resolve() in above:
            tree.others.append(child)
        else:
            tree.folders.append(scan(child, above))
    if (path / "report.json").is_file() and path / "training.png" in tree.images:
        tree.images.remove(path / "training.png")
    return tree


def is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name in ("__MACOSX", "@eaDir")  # a Mac's and a NAS's thumbnails
