"""The site builds, its links lead somewhere, and it names what the code has."""

import re

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocstrings import Inventory

import qadmm
from tests.ranks import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", read(page))


def links(page):
    """The file and the anchor of each link within the repository."""
    found = re.findall(r"\]\(([^):#\s]*)(?:#([^)]*))?\)", prose(page))
    return [((page.parent / target).resolve() if target else page, anchor) for target, anchor in found]


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def sources():
    return [read(path) for folder in ("qadmm", "benchmarks", "scripts") for path in (ROOT / folder).rglob("*.py")]


def test_links_lead_somewhere():
    broken = [
        f"{page.relative_to(ROOT)}: {target.name}#{anchor}"
        for page in PAGES
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_the_readme_links_to_every_page():
    readme, *others = PAGES
    assert not set(others) - {target for target, _ in links(readme)}


def test_the_pages_that_the_code_names_exist(sources):
    named = {name for source in sources for name in re.findall(r"docs/[\w/-]+\.md", source)}
    assert named and not [name for name in named if not (ROOT / name).is_file()]


def test_troubleshooting_quotes_real_messages(sources):
    _, _, tables = read(ROOT / "docs/guide/troubleshooting.md").partition("## Warnings")
    quoted = re.findall(r"(?m)^\| `(.*?)` \|", tables)
    joined = re.sub(r'"\n\s*f?"', "", "".join(sources))
    assert quoted and not [message for message in quoted if message not in joined]


def test_the_site_builds_and_its_reference_has_every_public_name(tmp_path, caplog, monkeypatch):
    monkeypatch.chdir(ROOT)
    build(load_config("mkdocs.yml", site_dir=str(tmp_path), strict=False))
    assert not [record.getMessage() for record in caplog.records if record.levelname in ("WARNING", "ERROR")]

    with (tmp_path / "objects.inv").open("rb") as file:
        documented = Inventory.parse_sphinx(file)
    public = {f"{part.__name__}.{name}" for part in (qadmm, qadmm.solvers, qadmm.admm) for name in part.__all__}
    assert public - documented.keys() == {"qadmm.solvers"}
    assert "qadmm.ADMMQuantizer.finalize" in documented
