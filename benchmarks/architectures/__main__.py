"""python -m benchmarks.architectures [--formats F...] [--only TYPE...] [--calibrate]

Finished cells are kept under runs/, and only faults are tried again. Remove that file to start anew.
"""

import argparse
import tempfile
import traceback
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import torch
import transformers

from benchmarks import records
from benchmarks.architectures import tiny
from benchmarks.architectures.trip import Outcome, trip
from benchmarks.common import print_table

FORMATS = ("qadmm", "compressed-tensors", "gguf")
_TABLES = ("vision-language", "encoder-decoder", "masked", "causal")  # a type counts under the first that has it


def architectures() -> dict[str, str]:
    return {kind: table for table in reversed(_TABLES) for kind in tiny.model_types(table)}


def source_folder(kind: str, table: str, folder: Path) -> Path | None:
    """None if the shrunken config gives no model that runs on text alone."""
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            model = tiny.tiny_model(kind, table)
            return tiny.save(model, folder) if model(**tiny.batch_for(model))[0].isfinite().all() else None
    except Exception:
        return None


def run(kind: str, table: str, formats: list[str], calibrates: bool, path: Path) -> None:
    done = {one["format"] for one in records.read(path) if one["type"] == kind and one["verdict"] != "fault"}
    if not (waiting := [name for name in formats if name not in done]):
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = source_folder(kind, table, Path(scratch, "source"))
        for name in waiting:
            try:
                outcome = trip(folder, name, Path(scratch, "out"), calibrates) if folder else Outcome("not built")
            except Exception as error:
                place = traceback.extract_tb((error.__cause__ or error).__traceback__)[-1]
                outcome = Outcome("fault", f"{error!r} in {Path(place.filename).name}:{place.lineno}")
            if outcome.verdict == "fault":
                print(kind, name, outcome.detail[:400], flush=True)
            records.store(path, {"type": kind, "format": name, **outcome._asdict()}, ("type", "format"))


def report(path: Path, formats: list[str]) -> None:
    """The counts, and then the types with each combination of outcomes."""
    verdicts, tables = defaultdict(dict), architectures()
    for record in records.read(path):
        if record["format"] in formats:
            verdicts[record["type"]][record["format"]] = record["verdict"]
    built = {kind: row for kind, row in verdicts.items() if "not built" not in row.values()}
    print(f"{len(built)} of {len(verdicts)} types were built.\n")
    counts = {name: Counter(row.get(name) for row in built.values()) for name in formats}
    kinds = ["same", "refused", "fault"]
    print_table(["Format", *kinds], [[name, *map(count.__getitem__, kinds)] for name, count in counts.items()])
    groups = defaultdict(list)
    for kind, row in sorted(built.items()):
        groups[tables[kind], *(row.get(name, "") for name in formats)].append(kind)
    print_table(["Kind", *formats, "Model types"], [[*key, ", ".join(groups[key])] for key in sorted(groups, key=str)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--formats", nargs="+", default=list(FORMATS), choices=[*FORMATS, "onnx"])
    parser.add_argument("--only", nargs="+", help="model types")
    parser.add_argument("--calibrate", action="store_true", help="in place of rounding")
    options = parser.parse_args()
    transformers.logging.set_verbosity(transformers.logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    path = records.RUNS / "architectures" / ("calibrated.jsonl" if options.calibrate else "rounded.jsonl")
    for kind, table in architectures().items():
        if kind in (options.only or [kind]):
            run(kind, table, options.formats, options.calibrate, path)
    report(path, options.formats)


if __name__ == "__main__":
    main()
