"""One training run of a method on a task, and the search for its settings on validation data."""

import functools
import math
import time
from typing import NamedTuple

from benchmarks.methods import METHODS, OPTIONS, VARIANTS
from benchmarks.records import Records
from benchmarks.tasks import TASKS, Diverged
from qadmm import QadmmError
from qadmm.model.batch_norm import refresh_batch_norm

RECORDS = Records("training", ("methods.py", "search.py", "tasks.py"))
LADDERS = {
    "rate": (1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 0.1, 0.3, 1.0, 3.0, 10.0),
    "hard_from": (0.1, 0.25, 0.5, 0.8, 0.95),
    "weight_factor": (0.1, 0.3, 1, 3, 10),
    "lean": (0, 0.5, 0.9),
}
SEARCHED = {
    "parq": ("hard_from", "weight_factor"),
    "binaryrelax": ("hard_from", "weight_factor"),
    "ste": ("weight_factor",),
    "brevitas": ("weight_factor",),
    "parq-calibrated": ("hard_from", "weight_factor", "lean"),
    "ste-calibrated": ("weight_factor", "lean"),
}
"""What is searched after the learning rate, in this order."""


class Setting(NamedTuple):
    optimizer: str
    rate: float
    hard_from: float = 0.8
    """The fraction of the run at which a peer's annealing ends."""
    weight_factor: float = 1
    """The quantized weights' learning rate over that of the other parameters."""
    lean: float = 0.5
    """How far a calibrated peer's latent weights may start from their levels, in half spacings. 0.5 is qadmm's."""

    @property
    def extras(self):
        return {name: value for name, usual in self._field_defaults.items() if (value := getattr(self, name)) != usual}

    def moved(self, name, rungs):
        """This setting some rungs further along one ladder, or at its end."""
        ladder = LADDERS[name]
        place = ladder.index(getattr(self, name)) + rungs
        return self._replace(**{name: ladder[min(max(place, 0), len(ladder) - 1)]})


def train(task, grid, method, setting, seed):
    """Return the trained model, and the processor time that it took. Raises Diverged."""
    model, start = task.start(task.start_seed or seed), time.process_time()
    try:
        (METHODS | VARIANTS | OPTIONS)[method](task, model, grid, *setting[:2], seed, **setting.extras)
    except QadmmError as error:
        raise Diverged(str(error)) if "Non-finite" in str(error) else error from None
    refresh_batch_norm(model, task.batches(task.refresh_batches, seed))
    return model, time.process_time() - start


@functools.lru_cache(32)
def _trained(task_name, length, *arguments):
    """Kept, so that only the setting which the search chooses need be scored on the test data."""
    return train(TASKS[task_name].lengthened(length), *arguments)[0]


def accuracy(task_name, grid, method, setting, seed, split="test", length=1):
    """The accuracy after `length` times the task's steps, or None if the run diverged. Any other failure raises."""
    task, grid = TASKS[task_name], None if method == "float" else grid
    run = {"task": task_name, "grid": grid, "method": method, "steps": length * task.steps, "seed": seed}
    run |= {"optimizer": setting.optimizer, "rate": setting.rate} | setting.extras

    def measure():
        try:
            score, loss = task.score(_trained(task_name, length, grid, method, setting, seed), split)
        except Diverged as error:
            return {"diverged": str(error)}
        return {split: round(score, 3)} if math.isfinite(loss) else {"diverged": f"The {split} loss is not finite."}

    return RECORDS.result(run, measure, split).get(split)


def climb(score, setting, name):
    """Walk along one ladder until neither neighbour is better. A rate that diverges is always left for a lower one."""
    while name == "rate" and score(setting) == -math.inf and setting != setting.moved(name, -1):
        setting = setting.moved(name, -1)
    while (best := max((setting.moved(name, rungs) for rungs in (0, -1, 1)), key=score)) != setting:
        setting = best
    return setting


def tuned(task, grid, method, optimizer="adam"):
    """The best setting on validation data. Other optimizers search their rate alone, and take the rest from Adam."""

    def score(setting):
        found = [accuracy(task, grid, method, setting, seed, "validation") for seed in range(TASKS[task].tuning_seeds)]
        return -math.inf if None in found else sum(found)

    first = Setting(optimizer, TASKS[task].first_rates["sgd" if optimizer == "sgd" else "adam"])
    if optimizer == "adam" or method not in SEARCHED:
        best = functools.reduce(functools.partial(climb, score), ("rate", *SEARCHED.get(method, ())), first)
    else:
        best = climb(score, first._replace(**tuned(task, grid, method).extras), "rate")
    search = {"chosen for": task, "grid": None if method == "float" else grid, "method": method, "optimizer": optimizer}
    RECORDS.store(search, {"rate": best.rate} | {name: getattr(best, name) for name in SEARCHED.get(method, ())})
    return best
