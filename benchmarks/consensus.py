"""Consensus training against DDP and plain periodic averaging: a binary MLP on MNIST, and the bytes that ranks send.

Plain averaging is consensus training without its penalty and dual, so it sends the same bytes at the same steps.
All sides get the same steps, batches and trials on the validation images. Bytes are what the kernel counts
as written by the processes (Linux's /proc/self/io), from building the optimizer to finalize().
"""

import argparse
import functools
import itertools
import tempfile
from pathlib import Path

import torch
from torch import distributed as dist
from torch import multiprocessing, nn
from torch.nn import functional

import qadmm
from benchmarks import common
from benchmarks.records import NotRun, Records
from benchmarks.tasks import OPTIMIZERS
from qadmm.admm import CyclicBlocks, RandomBlocks
from qadmm.recipes.idx import read_split

RECORDS = Records("consensus", ("consensus.py",))
STEPS, BATCH_SIZE = 960, 256
SIDES = {"ddp": {}, "consensus": {}, "averaging": {"penalty": 1e-6, "dual_step": 0}}
ADAM = [{"rate": rate} for rate in (0.004, 0.012, 0.036)]
SGD = [{"kind": "sgd", "rate": rate} for rate in (0.06, 0.18)]
TRIALS = {"adam": ADAM, "sgd": SGD}
VARIANTS = {
    ("Default", "even", 2): ADAM,
    ("CyclicBlocks(2)", "even", 2): [{"rate": 0.012, "blocks": CyclicBlocks(2)}],
    ("RandomBlocks(0.5)", "even", 2): [{"rate": 0.012, "blocks": RandomBlocks(0.5)}],
    ("admm-q", "even", 2): [{"method": "admm-q", "rate": 0.012, "penalty": rho} for rho in (1e-4, 1e-3, 1e-2)],
    ("linearized", "even", 2): [{"method": "linearized", "rate": 0.5, "penalty": rho} for rho in (0.03, 0.1, 0.3)],
    ("linearized, rounds of 1", "even", 2): [
        {"method": "linearized", "rate": 0.5, "penalty": rho, "round_length": 1} for rho in (0.03, 0.3)
    ],
    ("Adam", "skewed", 4): ADAM,
}
"""Consensus training with one seed."""


@functools.cache
def splits():
    (images, labels), test = (read_split(common.data_folder() / "mnist", split) for split in ("train", "test"))
    parts = {
        "train": (images[:50_000], labels[:50_000]),
        "validation": (images[50_000:], labels[50_000:]),
        "test": test,
    }
    return {name: (images.flatten(1) / 255, labels) for name, (images, labels) in parts.items()}


def batches(rank, ranks, split, seed):
    """A skewed split sorts the images by label, so that a rank sees a half or about a quarter of the digits."""
    images, labels = splits()["train"]
    mine = (labels.argsort(stable=True) if split == "skewed" else torch.arange(len(labels))).chunk(ranks)[rank]
    generator, size = torch.Generator().manual_seed(seed * ranks + rank), BATCH_SIZE // ranks
    order = torch.cat([torch.randperm(len(mine), generator=generator) for _ in range(STEPS * size // len(mine) + 1)])
    return ((images[index], labels[index]) for index in mine[order].split(size)[:STEPS])


def bytes_written():
    return int(Path("/proc/self/io").read_text().split("wchar:")[1].split()[0])


def train(rank, ranks, split, side, seed, rate, kind="adam", **options):
    torch.manual_seed(seed)
    model = network = nn.Sequential(nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
    base, before = OPTIMIZERS[kind](model.parameters(), rate), bytes_written()
    if side == "ddp":
        network = nn.parallel.DistributedDataParallel(model)
        optimizer = qadmm.ADMMQuantizer(model, base, "binary", STEPS)
    else:
        optimizer = qadmm.ConsensusQuantizer(model, base, "binary", STEPS, **SIDES[side], **options)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for images, labels in batches(rank, ranks, split, seed):
        optimizer.zero_grad()
        if side == "ddp" or optimizer.active:
            functional.cross_entropy(network(images), labels).backward()
        optimizer.step()
        schedule.step()
    optimizer.finalize()
    sent = torch.tensor(bytes_written() - before)
    dist.all_reduce(sent)
    return model, sent.item() / ranks


def work(rank, ranks, store, results, arguments, options):
    dist.init_process_group("gloo", f"file://{store}", rank=rank, world_size=ranks)
    model, sent = train(rank, ranks, *arguments, **options)
    if rank == 0:
        held_out = {name: splits()[name] for name in ("validation", "test")}
        scores = {name: 100 * (model(x).argmax(1) == y).float().mean().item() for name, (x, y) in held_out.items()}
        results.put(scores | {"bytes": sent})
    dist.destroy_process_group()


def launch(ranks, *arguments, **options):
    splits()  # read once, before the fork
    results = multiprocessing.get_context("fork").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        shared = (ranks, f"{folder}/store", results, arguments, options)
        multiprocessing.start_processes(work, shared, ranks, start_method="fork")
    return results.get()


def run(ranks, split, side, seed, **options):
    settings = {name: value if isinstance(value, int | float | str) else repr(value) for name, value in options.items()}
    identity = {"split": split, "ranks": ranks, "side": side, "seed": seed} | settings
    return RECORDS.result(identity, lambda: launch(ranks, split, side, seed, **options))


def tuned(ranks, split, side, trials):
    return max(trials, key=lambda options: run(ranks, split, side, 0, **options)["validation"])


def sides_table(options):
    def row(split, ranks, side):
        kinds = options.optimizers or (["adam"] if split == "even" else TRIALS)
        best = tuned(ranks, split, side, [trial for kind in kinds for trial in TRIALS[kind]])
        results = [run(ranks, split, side, seed, **best) for seed in range(options.seeds)]
        accuracy, sent = common.spread([result["test"] for result in results]), results[0]["bytes"]
        return split, ranks, side, accuracy, f"{sent / 1e6:.1f}", f"{best.get('kind', 'adam')} {best['rate']}"

    cases = itertools.product(options.splits, options.ranks, options.sides)
    common.print_table(["Split", "Ranks", "Side", "Accuracy", "MB", "Chosen"], itertools.starmap(row, cases))


def variants_table(options):
    def row(name, split, ranks):
        best = tuned(ranks, split, "consensus", VARIANTS[name, split, ranks])
        return name, split, ranks, f"{run(ranks, split, 'consensus', 0, **best)['test']:.2f}", best

    common.print_table(["Variant", "Split", "Ranks", "Accuracy", "Settings"], itertools.starmap(row, VARIANTS))


def main(arguments=None):
    tables = {"sides": sides_table, "variants": variants_table}
    parser = argparse.ArgumentParser(description=__doc__)
    for name, choices in ("tables", tables), ("sides", SIDES), ("splits", ("even", "skewed")):
        parser.add_argument(f"--{name}", nargs="+", choices=list(choices), default=list(choices))
    parser.add_argument("--optimizers", nargs="+", choices=list(TRIALS), help="default: adam, and sgd too if skewed")
    parser.add_argument("--ranks", nargs="+", type=int, default=(2, 4))
    parser.add_argument("--seeds", type=int, default=3)
    RECORDS.add_options(parser)
    options = parser.parse_args(arguments)
    RECORDS.configure(options)
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # imports much of torch, which the ranks then inherit
    try:
        for table in options.tables:
            tables[table](options)
    except NotRun as error:
        parser.error(f"{options.results} lacks the run {error}. Ask for less, or leave out --stored.")


if __name__ == "__main__":
    main()
