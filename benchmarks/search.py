"""One training run of a method on a task, and the search for its settings on validation data."""

import functools
import time
from typing import NamedTuple

from benchmarks import common
from benchmarks.methods import METHODS, OPTIONS, VARIANTS
from benchmarks.tasks import TASKS
from qadmm import QadmmError
from qadmm.model.batches import refresh_batch_norm

LADDERS = {
    "rate": (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0),
    "hard_from": (0.1, 0.25, 0.5, 0.8, 0.95),
    "weight_factor": (0.1, 0.3, 1, 3, 10),
}
SEARCHED = {
    "parq": ("hard_from", "weight_factor"),
    "binaryrelax": ("hard_from", "weight_factor"),
    "ste": ("weight_factor",),
    "brevitas": ("weight_factor",),
}
"""What is searched after the learning rate, in this order."""
FIRST_RATE = {"adam": 1e-2, "adamw": 1e-2, "sgd": 0.3}


class Setting(NamedTuple):
    optimizer: str
    rate: float
    hard_from: float = 0.8
    """The fraction of the run at which a peer's annealing ends."""
    weight_factor: float = 1
    """The quantized weights' learning rate over that of the other parameters."""

    @property
    def extras(self):
        return {name: value for name, usual in self._field_defaults.items() if (value := getattr(self, name)) != usual}

    def moved(self, name, rungs):
        """This setting some rungs further along one ladder, or at its end."""
        ladder = LADDERS[name]
        place = ladder.index(getattr(self, name)) + rungs
        return self._replace(**{name: ladder[min(max(place, 0), len(ladder) - 1)]})


def train(task, grid, method, setting, seed):
    """Return the trained model, and the processor time that it took, calibration included."""
    model, start = task.start(task.start_seed or seed), time.process_time()
    (METHODS | VARIANTS | OPTIONS)[method](task, model, grid, setting.optimizer, setting.rate, seed, **setting.extras)
    refresh_batch_norm(model, task.batches(task.refresh_batches, seed))
    return model, time.process_time() - start


def accuracy(task_name, grid, method, setting, seed, split="test"):
    task = TASKS[task_name]
    grid = "binary" if method == "float" else grid
    key = f"{task_name}-{task.steps}-{grid}-{method}-{setting.optimizer}-{setting.rate}-{seed}"

    def measure():
        try:
            model, _ = train(task, grid, method, setting, seed)
        except QadmmError as error:
            if "Non-finite" not in str(error):  # only a run that diverged has a score: it gets nothing right
                raise
            return {"validation": 0.0, "test": 0.0, "error": str(error)}
        return {name: task.score(model, name)[0] for name in ("validation", "test")[seed >= task.tuning_seeds :]}

    return common.remembered("peers", key + "".join(f"-{k}={v}" for k, v in setting.extras.items()), measure)[split]


def climb(score, setting, name):
    """Walk along one ladder until neither neighbour is better."""
    while (best := max((setting.moved(name, rungs) for rungs in (0, -1, 1)), key=score)) != setting:
        setting = best
    return setting


def tuned(task, grid, method, optimizer="adam"):
    """The best setting on validation data. Other optimizers search their rate alone, and take the rest from Adam."""

    def score(setting):
        return sum(accuracy(task, grid, method, setting, s, "validation") for s in range(TASKS[task].tuning_seeds))

    first = Setting(optimizer, FIRST_RATE[optimizer]).moved("rate", -(task in ("resnet20", "transformer", "mlp-plain")))
    if optimizer != "adam":
        return climb(score, first._replace(**tuned(task, grid, method).extras), "rate")
    return functools.reduce(functools.partial(climb, score), ("rate", *SEARCHED.get(method, ())), first)
