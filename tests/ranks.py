"""Runs a function in several real processes that are joined by gloo on loopback."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import traceback
from datetime import timedelta
from multiprocessing import connection
from pathlib import Path

import torch
from torch import distributed as dist

ROOT = Path(__file__).parent.parent
PATIENCE = 900
"""Seconds after which a job counts as hung."""

_PRELOADED = [
    "qadmm.cli",
    "qadmm.recipes.vision.commands",
    "pytest",
    "torch._dynamo",
    "torch.distributed.fsdp",
    "torch.distributed.checkpoint.state_dict",
]
_IF_IN_USE = ["lightning.pytorch", "transformers.trainer"]


def start(count, function, *arguments, folder):
    """The processes are forks of one that has done the imports, so each costs little."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED + [name for name in _IF_IN_USE if name in sys.modules])
    processes = [
        context.Process(target=_work, args=(rank, count, folder, function, arguments), daemon=True)
        for rank in range(count)
    ]
    for process in processes:
        process.start()
    return processes


def run(count, function, *arguments, stop_on_failure=True):
    """Each rank's result. Without `stop_on_failure`, a rank that raised gives its traceback and one that died None."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        processes = waiting = start(count, function, *arguments, folder=folder)
        try:
            while waiting:
                assert connection.wait([process.sentinel for process in waiting], PATIENCE), "the ranks hang"
                waiting = [process for process in waiting if process.is_alive()]
                if stop_on_failure and any(process.exitcode for process in processes):
                    raise AssertionError("\n".join(path.read_text() for path in sorted(folder.glob("*.error"))))
        finally:
            for process in waiting:
                process.kill()
        return [_result(folder, rank) for rank in range(count)]


def torchrun(count, *arguments, cwd):
    """What the ranks print. The rendezvous takes a free port on loopback."""
    options = ["--nproc-per-node", count, "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0"]
    command = [sys.executable, "-m", "torch.distributed.run", *options, "--local-addr", "127.0.0.1", *arguments]
    environment = os.environ | loopback() | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def assert_identical(values):
    for other in values[1:]:
        torch.testing.assert_close(other, values[0], rtol=0, atol=0)


def everyones(value):
    values = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def codes_and_scales(weights):
    return {name: (weight.codes, weight.scales) for name, weight in weights.items()}


def loopback():
    return {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def _work(rank, count, folder, function, arguments):
    place = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": count, "LOCAL_WORLD_SIZE": count}
    os.environ.update({name: str(value) for name, value in place.items()} | loopback(), CUDA_VISIBLE_DEVICES="")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    try:
        timeout = timedelta(seconds=2 * PATIENCE)
        dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=count, rank=rank)
        torch.save(function(*arguments), folder / f"{rank}.result")
    except BaseException:
        (folder / f"{rank}.error").write_text(f"Rank {rank}: {traceback.format_exc()}")
        sys.exit(1)


def _result(folder, rank):
    result, error = folder / f"{rank}.result", folder / f"{rank}.error"
    return error.read_text() if error.exists() else torch.load(result) if result.exists() else None
