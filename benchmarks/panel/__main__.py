"""`qadmm.calibrate` on several models and kinds of data: python -m benchmarks.panel [--split test]

Prints each error over the peer's. Choose defaults on the validation split, by the geometric mean and the worst cell.
A cell runs again only if the code has changed. docs/results/panel.md describes the method.
"""

import argparse
import statistics
from pathlib import Path

import qadmm
from benchmarks import records
from benchmarks.common import print_table
from benchmarks.panel.cells import CELLS, MODELS, Cell
from benchmarks.panel.slices import HELD_OUT
from benchmarks.panel.texts import KINDS, SPLITS

RESULTS = records.HERE / "results" / "panel.jsonl"
OURS = "qadmm", "quick"
_IDENTITY = *Cell._fields, "method", "split"


def run(path: Path, cell: Cell, method: str, splits) -> None:
    if (method == "release") == hasattr(qadmm, "__version__") and method != "llama.cpp":
        raise SystemExit("The method 'release', and no other, needs release 0.1's package first in PYTHONPATH.")
    identity = cell._asdict() | {"method": method}
    code = {"code": records.fingerprint(method)} if method in OURS else {}
    if missing := [split for split in splits if not records.find(path, **identity, **code, split=split)]:
        score, seconds = cell.quantized(method, **({"quick": True} if method == "quick" else {}))
        for split in missing:
            result = {"split": split, "seconds": seconds, "errors": score(split)}
            records.store(path, identity | result | code | records.circumstances(), _IDENTITY)


def ratios(path: Path, cell: Cell, method: str, peer: str, split: str) -> dict[str, float]:
    ours, theirs = (records.find(path, **cell._asdict(), method=one, split=split) for one in (method, peer))
    return {kind: error / theirs["errors"][kind] for kind, error in ours["errors"].items()} if ours and theirs else {}


def show(title: str, rows: dict[Cell, dict[str, float]]) -> None:
    if not (rows := {cell: row for cell, row in rows.items() if row}):
        return

    def summary(values: list[float]) -> list[str]:
        return [f"{statistics.geometric_mean(values):.2f}", f"{max(values):.2f}"]

    lines = [
        [*cell, *(f"{row[kind]:.2f}" if kind in row else "" for kind in KINDS), *summary(list(row.values()))]
        for cell, row in rows.items()
    ]
    lines.append(["all", *[""] * (2 + len(KINDS)), *summary([one for row in rows.values() for one in row.values()])])
    print(title, end="\n\n")
    print_table(["Model", "Grid", "Calibration", *KINDS, "Mean", "Worst"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--split", choices=("validation", "test"), default="validation")
    parser.add_argument("--models", nargs="+", default=MODELS, choices=[*MODELS, *HELD_OUT])
    parser.add_argument("--grids", nargs="+", help="run only the cells with these")
    parser.add_argument("--data", nargs="+", help="run only the cells that are calibrated on these")
    methods = *OURS, "llama.cpp", "release"
    parser.add_argument(
        "--methods", nargs="*", default=["llama.cpp", "qadmm"], choices=methods, help="none only prints"
    )
    parser.add_argument("--results", type=Path, default=RESULTS)
    options = parser.parse_args()
    for cell in CELLS:
        is_chosen = cell.grid in (options.grids or [cell.grid]) and cell.data in (options.data or [cell.data])
        for method in options.methods if is_chosen and cell.model in options.models else ():
            if method != "llama.cpp" or cell.peer == method:
                run(options.results, cell, method, [options.split] if method in OURS else SPLITS[1:])
    ours = "quick" if "quick" in options.methods else "qadmm"
    for is_held_out in (False, True):
        cells = [cell for cell in CELLS if (cell.model in HELD_OUT) == is_held_out]
        for peer, data in ("llama.cpp", "own"), ("llama.cpp", "encyclopedia"), ("release", None):
            chosen = [cell for cell in cells if data in (None, cell.data)]
            rows = {cell: ratios(options.results, cell, ours, peer, options.split) for cell in chosen}
            show(f"{ours} over {peer}{', outside the panel' * is_held_out}:", rows)


if __name__ == "__main__":
    main()
