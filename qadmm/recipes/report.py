"""report.json: one JSON object, with its version first. Each command writes out the keys of its own."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from qadmm import __version__
from qadmm.errors import QadmmError, listed, refuse_newer
from qadmm.files import atomic_write
from qadmm.recipes.output import Output

VERSION = 1


def write(output: Output, summary: Mapping[str, Any]) -> None:
    contents = {"version": VERSION, "qadmm_version": __version__, **summary}
    with atomic_write(output.report) as partial:
        partial.write_text(json.dumps(contents, indent=2) + "\n")


def read(output: Output, needed: Iterable[str]) -> dict[str, Any]:
    """The report of a finished run, which must have the `needed` keys."""
    try:
        summary = json.loads(output.report.read_bytes())
    except ValueError as error:
        raise QadmmError(f"{output.report} is damaged: {error}.") from error
    if not isinstance(summary, dict) or not isinstance(summary.get("version"), int):
        raise QadmmError(f"{output.report} is not a report that a qadmm command wrote.")
    refuse_newer(f"{output.report} has version", summary["version"], VERSION)
    if missing := [key for key in needed if key not in summary]:
        raise QadmmError(f"{output.report} is not a report that this command wrote: it lacks {listed(missing)}.")
    return summary
