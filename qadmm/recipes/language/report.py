"""What is printed from the report of `qadmm quantize`. docs/reference/language-models.md lists its keys."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

from qadmm.errors import listed
from qadmm.recipes.language.tasks.examples import GIVEN
from qadmm.recipes.output import Output
from qadmm.recipes.terminal import size, table

KEYS = ("config", "result", "bytes", "source_bytes", "bits_per_weight", "rounding")
"""Those that every release has written."""

_COLUMNS = {
    "kl": ("KL", ".3g"),
    "kl_99": ("99th percentile", ".3g"),
    "agreement": ("same top-1", ".1%"),
    "perplexity": ("perplexity", ".5g"),
    "same_order": ("pairs in the same order", ".1%"),
    "same_text": ("same text", ".1%"),
    "same_words": ("same words", ".1%"),
    "cosine": ("cosine", ".5f"),
    "lowest_cosine": ("lowest", ".5f"),
    "neighbours": ("same neighbours", ".1%"),
}
_ROUNDED = "round-to-nearest"


def describe_result(report: Mapping[str, Any], output: Output) -> list[str]:
    engine = f"The figures are those of that result in {report['engine']}. " if report.get("engine") else ""
    return [
        *_headline(report),
        *_kinds(report),
        *_speed(report),
        f"Wrote {output.folder / report['result']}: {size(report['bytes'])}, from {size(report['source_bytes'])}. "
        f"The quantized weights take {report['bits_per_weight']:.2f} bits each.",
        f"{engine}The report is {output.report}.",
    ]


def describe_fallbacks(fallbacks: list[dict[str, Any]]) -> list[str]:
    """One line for each kind of fallback."""
    kinds = Counter((one["asked"], one["used"]) for one in fallbacks)
    lines = []
    for (asked, used), count in kinds.items():
        widths = sorted({one["inputs"] for one in fallbacks if (one["asked"], one["used"]) == (asked, used)})
        subject = "1 weight gets" if count == 1 else f"{count} weights get"
        lines.append(f"Rows of {listed(map(str, widths))} inputs do not fit {asked}, so {subject} {used}.")
    return lines


def _headline(report: Mapping[str, Any]) -> list[str]:
    keys = [key for key in _COLUMNS if key in report]
    unit = "tokens" if "held_out_tokens" in report else "examples"
    origin = "" if GIVEN in report.get("kinds", [GIVEN]) else " of all kinds"
    rows = [[f"On {report[f'held_out_{unit}']:,} held-out {unit}{origin}", *(_COLUMNS[key][0] for key in keys)]]
    if "float_perplexity" in report:
        rows.append(["float", *_cells({"perplexity": report["float_perplexity"]}, keys)])
    return table([*rows, [_ROUNDED, *_cells(report["rounding"], keys)], ["qadmm", *_cells(report, keys)]])


def _kinds(report: Mapping[str, Any]) -> list[str]:
    keys, kinds = ["kl", "kl_99"], report.get("kinds", {})
    if len(kinds) < 2:
        return []
    rounded = report["rounding"].get("kinds", {})
    rows = [[kind, *_cells(one, keys), *_cells(rounded.get(kind, {}), keys)] for kind, one in kinds.items()]
    return table([["By kind of text", "KL", "99th percentile", f"{_ROUNDED}: KL", "99th percentile"], *rows])


def _speed(report: Mapping[str, Any]) -> list[str]:
    times = report.get("milliseconds") or {}
    return [
        f"A batch of {count} takes {taken:,.1f} ms, and in float {times['float'][count]:,.1f} ms."
        for count, taken in times.get("quantized", {}).items()
    ]


def _cells(figures: Mapping[str, Any], keys: list[str]) -> list[str]:
    return [format(figures[key], _COLUMNS[key][1]) if key in figures else "" for key in keys]
