"""Trains each row of the panel by each method, and prints the test distance over that of the calibrated start.

python -m benchmarks.training_panel [--rows ...] [--methods distill scales plain parq ste] [--stored]

Each result is stored as soon as it is known. `distill` and "scales" run once, with their defaults. For each other
method, the rates move by factors of 3 until the held-out distance of a whole run stops falling.
"""

import argparse
import copy
import statistics
import time
import warnings
from functools import cache, partial

import torch
from torch import nn

import qadmm
from benchmarks.common import print_table
from benchmarks.distillation_peers import distill_from, tuned_peer
from benchmarks.records import NotRun, Records
from benchmarks.training_panel.rows import ROWS, Row, load
from qadmm.model.batch_norm import batch_norms
from qadmm.model.outputs import Reference

RECORDS = Records("training-panel", ("training_panel", "distillation_peers.py"))
_MOST_TRIES = 5


def distilled(row: Row, **options) -> tuple[nn.Module, float]:
    """The model, and the held-out distance of the end, also if the start was kept."""
    model = copy.deepcopy(row.model)
    options |= {"steps": row.steps, "held_out": row.held_out, "calibration": row.calibration}
    with warnings.catch_warnings(action="ignore"):
        weights = distill_from(row.start, model, row.batches, progress=False, **options)
    return model, weights.end_distance


def by_peer(kind: str, row: Row) -> tuple[nn.Module, float]:
    return tuned_peer(kind, row.steps, partial(distilled, row))


def plain_loop(row: Row, rate: float) -> tuple[nn.Module, float]:
    """ADMMQuantizer with its defaults around Adam, a cosine schedule, and BatchNorm in training mode."""
    model = copy.deepcopy(row.model)
    base = torch.optim.Adam([one for one in model.parameters() if one.requires_grad], rate, fused=True)
    optimizer = qadmm.ADMMQuantizer(model, base, None, row.steps, start=row.start, keep_zeros=False)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, row.steps)
    for norm in batch_norms(model):
        norm.train()
    for step in range(row.steps):
        with torch.no_grad():
            reference = Reference(row.model(batch := row.batches[step % len(row.batches)]))
        optimizer.zero_grad()
        reference.distance(model(batch)).backward()
        optimizer.step()
        schedule.step()
    optimizer.finalize(torch.cat(row.batches).chunk(8))
    return model, row.distance(model, "held_out")


def tuned(train, first: float, row: Row) -> tuple[nn.Module, float]:
    run = cache(lambda power: train(row, first * 3.0**power))
    best, direction = (-1, -1) if run(-1)[1] < run(0)[1] else (0, 1)
    while run.cache_info().currsize < _MOST_TRIES and run(best + direction)[1] < run(best)[1]:
        best += direction
    return run(best)


METHODS = {
    "distill": distilled,
    "scales": partial(distilled, train="scales"),
    "plain": partial(tuned, plain_loop, 1e-3),
    "parq": partial(by_peer, "parq"),
    "ste": partial(by_peer, "ste"),
}


def measure(name: str, method: str) -> dict:
    row, began = load(name), time.process_time()
    torch.manual_seed(0)
    model, held_out = METHODS[method](row)
    result = {"seconds": time.process_time() - began, "held_out": held_out, "test": row.distance(model, "test")}
    return result | {"start": row.distance(row.calibrated(), "test")}


def ratio(name: str, method: str) -> float | None:
    try:
        result = RECORDS.result({"row": name, "method": method}, partial(measure, name, method))
    except NotRun:
        return None
    return result["test"] / result["start"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    RECORDS.add_options(parser)
    RECORDS.configure(given := parser.parse_args())
    table = {name: [ratio(name, method) for method in given.methods] for name in given.rows}
    columns = list(zip(*table.values(), strict=True))
    for title, summary in ("geometric mean", statistics.geometric_mean), ("worst", max):
        table[title] = [None if None in column else summary(column) for column in columns]
    cells = [[name, *("" if one is None else f"{one:.2f}" for one in row)] for name, row in table.items()]
    print_table(["row", *given.methods], cells)


if __name__ == "__main__":
    main()
