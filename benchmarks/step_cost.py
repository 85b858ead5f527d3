"""Time and memory of a whole training step on Huang et al.'s 4096-wide MLP: python -m benchmarks.step_cost

The methods take turns, a few steps each, so that a drift in the machine's speed hits all alike.
"""

import argparse
import statistics
import time

import torch
from torch.nn import functional

import qadmm
from benchmarks import common
from benchmarks.methods import base_optimizer, torchao_optimizer
from qadmm.recipes.networks import mlp
from qadmm.training.options import ProximalConstants

ROUND_LENGTH = ProximalConstants().round_length


def tensor_bytes(optimizer):
    entries = optimizer.state_dict()["state"].values()
    return sum(value.nbytes for entry in entries for value in entry.values() if torch.is_tensor(value))


class Contender:
    def __init__(self, wrap, turn=2, penalty_in_loss=False):
        self.turn = turn
        torch.manual_seed(0)
        self.model = mlp([4096] * 3, input_dropout=0.2, dropout=0.5)
        base = base_optimizer(self.model, "adam", 1e-3)
        self.weights = base.param_groups[0]["params"]
        self.optimizer, self.times = wrap(self.model, base), []
        self.held = [(w.detach().sign(), torch.zeros_like(w)) for w in self.weights] if penalty_in_loss else []

    def run(self, inputs, labels, steps):
        start = time.perf_counter()
        for _ in range(steps):
            self.optimizer.zero_grad()
            loss = functional.cross_entropy(self.model(inputs), labels)
            for x, (y, u) in zip(self.weights, self.held, strict=False):
                loss = loss + 1e-3 / 2 * (x - y + u).square().sum()
            loss.backward()
            self.optimizer.step()
        self.times.append((time.perf_counter() - start) / steps)

    def state_bytes(self):
        return tensor_bytes(self.optimizer) + sum(y.nbytes + u.nbytes for y, u in self.held)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=4)
    turns = parser.parse_args().turns
    steps = ROUND_LENGTH * turns + 1

    def ours(grid, turn=ROUND_LENGTH, **options):
        return Contender(lambda model, base: qadmm.ADMMQuantizer(model, base, grid, steps, **options), turn)

    contenders = {
        "float, fused Adam": Contender(lambda _, base: base, 6),
        "qadmm, binary": ours("binary"),
        "qadmm, int4 in groups of 64": ours("int4", group_size=64),
        "qadmm, ADMM-Q as published": ours("sign", 2, method="admm-q", round_length=590),
        "penalty in the loss, by autograd": Contender(lambda _, base: base, penalty_in_loss=True),
        "torchao PARQ, binary": Contender(lambda _, base: torchao_optimizer(base, "binary", "parq", int(0.8 * steps))),
    }
    inputs, labels = torch.rand(512, 784), torch.randint(10, (512,))
    for turn in range(turns + 1):  # the first step makes the state and is not counted
        for contender in contenders.values():
            contender.run(inputs, labels, contender.turn if turn else 1)
    plain = contenders["float, fused Adam"]
    count, rows = sum(weight.numel() for weight in plain.weights), []
    for name, contender in contenders.items():
        ratio = statistics.median(a / b for a, b in zip(contender.times[1:], plain.times[1:], strict=True))
        extra = (contender.state_bytes() - plain.state_bytes()) / count
        rows.append([name, f"{1e3 * statistics.median(contender.times[1:]):.0f}", f"{ratio:.2f}", f"{extra:.2f}"])
    common.print_table(["Method", "ms per step", "Against float", "Extra bytes per weight"], rows)


if __name__ == "__main__":
    main()
