"""MkDocs hooks that make the README the site's first page, and carry over the files outside docs/ that pages link to.

The pages' links are written for the repository, so that they also work without the site.
"""

import os
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parent.parent
DOCS, README = ROOT / "docs", ROOT / "README.md"
LOCAL_LINK = re.compile(r"(?<=\]\()[^):#\s]+(?=[)#])")


class RunnableExamples(griffe.Extension):
    """The docstrings' parser shows `>>>` lines as code only under the heading "Examples"."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


def on_files(files, config):
    files.append(File.generated(config, "index.md", abs_src_path=str(README)))
    pages = [Path(file.abs_src_path) for file in files.documentation_pages()]
    linked = {(page.parent / link).resolve() for page in pages for link in LOCAL_LINK.findall(page.read_text("utf-8"))}
    for path in sorted(linked):
        if path.exists() and path != README and not path.is_relative_to(DOCS):
            text = path.read_text("utf-8") if path.is_file() else "\n".join(sorted(p.name for p in path.iterdir()))
            files.append(File.generated(config, _place(path), content=text))
    return files


def on_page_markdown(markdown, page, **_):
    folder, folder_on_site = Path(page.file.abs_src_path).parent, Path(page.file.src_uri).parent

    def moved(link):
        return Path(os.path.relpath(_place((folder / link[0]).resolve()), folder_on_site)).as_posix()

    return LOCAL_LINK.sub(moved, markdown)


def _place(path):
    """Where a path of the repository lies on the site. Sources become text files, which browsers show."""
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return "index.md" if path == README else f"source/{path.relative_to(ROOT).as_posix()}.txt"
