"""Consensus training against DDP on MNIST: accuracy of a binary MLP, and the bytes that the ranks send.

Both sides get the same steps, batches and number of trials on the validation images. Bytes are what the kernel counts
as written by the processes (Linux's /proc/self/io), from building the optimizer to finalize().
"""

import functools
import tempfile
from pathlib import Path

import torch
from torch import distributed as dist
from torch import multiprocessing, nn
from torch.nn import functional

import qadmm
from benchmarks import common
from benchmarks.tasks import OPTIMIZERS
from qadmm.admm import CyclicBlocks, RandomBlocks
from qadmm.recipes.idx import read_split

STEPS, BATCH_SIZE, SEEDS = 960, 256, (0, 1, 2)
SIDES = "ddp", "consensus"
ADAM = [{"rate": rate} for rate in (0.004, 0.012, 0.036)]
SGD = [{"kind": "sgd", "rate": rate} for rate in (0.06, 0.18)]
TRIALS = {"even": ADAM, "skewed": ADAM + SGD}
VARIANTS = {
    ("Default", "even", 2): ADAM,
    ("CyclicBlocks(2)", "even", 2): [{"rate": 0.012, "blocks": CyclicBlocks(2)}],
    ("RandomBlocks(0.5)", "even", 2): [{"rate": 0.012, "blocks": RandomBlocks(0.5)}],
    ("admm-q", "even", 2): [{"method": "admm-q", "rate": 0.012, "penalty": rho} for rho in (1e-4, 1e-3, 1e-2)],
    ("linearized", "even", 2): [{"method": "linearized", "rate": 0.5, "penalty": rho} for rho in (0.03, 0.1, 0.3)],
    ("linearized, rounds of 1", "even", 2): [
        {"method": "linearized", "rate": 0.5, "penalty": rho, "round_length": 1} for rho in (0.03, 0.3)
    ],
    ("SGD", "skewed", 4): SGD,
    ("SGD, plain averaging", "skewed", 4): [options | {"penalty": 1e-6, "dual_step": 0} for options in SGD],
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
        optimizer = qadmm.ConsensusQuantizer(model, base, "binary", STEPS, **options)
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


def run(*arguments, **options):
    key = "-".join(map(str, (*arguments, *(f"{name}={value}" for name, value in options.items()))))
    return common.remembered("consensus", key, lambda: launch(*arguments, **options))


def tuned(ranks, split, side, trials):
    return max(trials, key=lambda options: run(ranks, split, side, SEEDS[0], **options)["validation"])


def summary(ranks, split, side, options):
    """The test accuracy over the seeds, as text, and the bytes."""
    results = [run(ranks, split, side, seed, **options) for seed in SEEDS]
    return common.spread([result["test"] for result in results]), results[0]["bytes"]


def against_ddp():
    for split in ("even", "skewed"):
        for ranks in (2, 4):
            best = [tuned(ranks, split, side, TRIALS[split]) for side in SIDES]
            (ddp, many), (ours, few) = (summary(ranks, split, *pair) for pair in zip(SIDES, best, strict=True))
            rates = ", ".join(f"{options.get('kind', 'adam')} {options['rate']}" for options in best)
            yield split, ranks, ddp, ours, f"{many / 1e6:.0f}", f"{few / 1e6:.1f}", f"{many / few:.1f}", rates


def variants():
    for (name, split, ranks), trials in VARIANTS.items():
        best = tuned(ranks, split, "consensus", trials)
        yield name, split, ranks, f"{run(ranks, split, 'consensus', SEEDS[0], **best)['test']:.2f}", best


def main():
    torch.set_num_threads(1)
    torch.optim.Adam([torch.zeros(1)])  # imports much of torch, which the ranks then inherit
    header = ["Split", "Ranks", "DDP", "Consensus", "DDP, MB", "Consensus, MB", "Ratio", "Chosen"]
    common.print_table(header, against_ddp())
    common.print_table(["Variant", "Split", "Ranks", "Accuracy", "Settings"], variants())


if __name__ == "__main__":
    main()
