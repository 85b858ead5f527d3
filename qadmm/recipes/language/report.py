"""The report of `qadmm quantize`, and what is printed from it. docs/reference/language-models.md lists its keys."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from qadmm.errors import listed
from qadmm.recipes.language.config import Config
from qadmm.recipes.language.scoring import Scores
from qadmm.recipes.language.source import Source
from qadmm.recipes.output import Output
from qadmm.recipes.terminal import size, table
from qadmm.weights import ModelWeights

KEYS = ("config", "result", "bytes", "source_bytes", "bits_per_weight", "rounding", "held_out_tokens", *Scores._fields)


def summary(
    config: Config,
    source: Source,
    result: Path,
    weights: ModelWeights,
    scores: Scores,
    record: Mapping[str, Any],
) -> dict[str, Any]:
    return {
        "config": config.model_dump(),
        "result": result.name,
        "bytes": sum(file.stat().st_size for file in (result, *result.rglob("*")) if file.is_file()),
        "source_bytes": source.nbytes,
        "bits_per_weight": weights.bits,
        **scores._asdict(),
        "rounding": {key: record["rounding"][key] for key in ("kl", "agreement", "perplexity")},
        "calibration_tokens": record["calibration_tokens"],
        "held_out_tokens": record["held_out_tokens"],
        "shares": weights.shares(),
        "distillation": record.get("distillation"),
        "fallbacks": record["fallbacks"],
        "grids": record["grids"],
    }


def describe_result(report: Mapping[str, Any], output: Output) -> list[str]:
    def row(title: str, scores: Mapping[str, float]) -> list[str]:
        return [title, f"{scores['kl']:.4f}", f"{scores['agreement']:.1%}", f"{scores['perplexity']:.5g}"]

    rows = [
        [f"On {report['held_out_tokens']:,} held-out tokens", "KL", "same top token", "perplexity"],
        ["float", "", "", f"{report['float_perplexity']:.5g}"],
        row("plain rounding", report["rounding"]),
        row("qadmm", report),
    ]
    return [
        *table(rows),
        f"Wrote {output.folder / report['result']}: {size(report['bytes'])}, from {size(report['source_bytes'])}. "
        f"The quantized weights take {report['bits_per_weight']:.2f} bits each.",
        f"The figures are in {output.report}.",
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
