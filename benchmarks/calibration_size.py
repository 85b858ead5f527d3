"""What `calibrate` needs for more tokens, for large layers, offloaded, and in two processes. Runs on Linux.

    python -m benchmarks.calibration_size [tokens] [layers] [offloaded] [processes] [--shrink 4] [--gpu-path]

The models are random Llamas at Q4_K or Q4_0. Each run has a process of its own, and its memory is the peak of the
resident size over that before the model was built. `--shrink` divides every size of the 8B shapes, the tokens included,
and the peak at full size is then extrapolated from that and from half of it.
"""

import argparse
import contextlib
import copy
import multiprocessing
import os
import tempfile
import threading
import time
import weakref
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import torch
import transformers
from torch import distributed as dist
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import qadmm
from benchmarks.common import print_table
from benchmarks.records import remembered
from qadmm.calibration import calibrate_targets
from qadmm.calibration.capture.replay import Replay
from qadmm.calibration.layer import LayerSolver
from qadmm.calibration.options import Method
from qadmm.model import select
from qadmm.model.outputs import Reference

BLOCKS = {"model.layers": "q4_0"}


def llama(width, inner, depth, vocabulary=256):
    torch.manual_seed(0)
    heads = max(width // 128, 1)
    sizes = {"hidden_size": width, "intermediate_size": inner, "num_hidden_layers": depth, "vocab_size": vocabulary}
    config = transformers.LlamaConfig(**sizes, num_attention_heads=heads, num_key_value_heads=max(heads // 4, 1))
    return transformers.LlamaForCausalLM(config).eval()


def text(batches, length):
    return list(torch.randint(256, (batches, max(length // 256, 1), min(length, 256)), generator=torch.manual_seed(0)))


def briefly(model, batches, grid):
    """`calibrate` with two iterations of the solver, since its memory does not depend on their number."""
    method = Method(LayerSolver(iterations=2, most_iterations=2, moves=1))
    return calibrate_targets(model, batches, select(model, grid), method=method, refit_floats=True, progress=False)


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(1024 * int(line.split()[1]) for line in lines if line.startswith(field))


def peak_of(run):
    model = llama(128, 256, 1)
    briefly(model, text(1, 32), "q4_0")  # so that the code is loaded
    Path("/proc/self/clear_refs").write_text("5")
    before, found = resident("VmRSS"), run()
    return {"peak": resident("VmHWM") - before, **(found or {})}


def apart(key, function, *arguments):
    def measure():
        with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
            return pool.submit(peak_of, partial(function, *arguments)).result()

    return remembered("calibration_size", "-".join(map(str, (key, *arguments))), measure)


def with_tokens(batches):
    """Also gives the bytes that wait in the CPU's memory on any device."""
    replays, most, real_init, real_exit = [], [0], Replay.__init__, Replay.__exit__

    def note(self, *error):
        leaves = (leaf for one in replays for call in one._with_values for leaf in one._finished[call].leaves)
        most[0] = max(most[0], sum(leaf.values.nbytes for leaf in leaves if hasattr(leaf, "form")))
        real_exit(self, *error)

    Replay.__init__, Replay.__exit__ = lambda self, *given: replays.append(self) or real_init(self, *given), note
    briefly(llama(512, 1536, 2), text(batches, 512), BLOCKS)
    return {"waiting": most[0]}


def tokens(_):
    few, many = (apart("tokens", with_tokens, batches) for batches in (12, 36))
    total, waiting = ((many[key] - few[key]) / (24 * 512 * 512) for key in ("peak", "waiting"))
    print_table(
        ["Bytes for each further token and channel", "Of which wait on the CPU"], [[f"{total:.1f}", f"{waiting:.1f}"]]
    )


def with_layers(kind, shrink):
    width, batches = 4096 // shrink, text(4, 2048 // shrink)
    if kind == "block":
        model, grid = llama(width, 14336 // shrink, 1), {"model.layers": "q4_k"}
    else:
        model, grid = llama(width, 256, 0, 150_000 // shrink), {"lm_head": "q4_k"}
        model.model.embed_tokens = torch.nn.Embedding(256, width)
    weights = briefly(model, batches, grid)
    return {"weights": sum(weight.codes.numel() for weight in weights.values())}


class LiveBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.peak, self._storages = 0, weakref.WeakSet()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self._storages.update(one.untyped_storage() for one in tree_leaves(result) if torch.is_tensor(one))
        self.peak = max(self.peak, sum(one.nbytes() for one in self._storages))
        return result


def as_on_gpu(kind, shrink):
    """Takes the branches for a GPU, and counts the bytes of all tensors, also those that would wait on the CPU."""
    torch.Tensor.is_cpu = False
    with LiveBytes() as counter:
        return with_layers(kind, shrink) | {"peak": counter.peak}


def layers(options):
    rows, run = [], as_on_gpu if options.gpu_path else with_layers
    for kind in ("block", "output"):
        small, large = (apart(run.__name__, run, kind, shrink) for shrink in (2 * options.shrink, options.shrink))
        slope = (large["peak"] - small["peak"]) / (large["weights"] - small["weights"])
        whole = large["peak"] + slope * large["weights"] * (options.shrink**2 - 1)
        rows.append([kind, f"{large['weights']:,}", f"{slope:.1f}", f"{whole / 1e9:.1f}"])
    print_table(
        ["Layer of 8B shape", "Weights", "Bytes a further weight, with its float32 value", "GB at full size"], rows
    )


def with_offloading(folder):
    """Also gives the most that temporary files have held."""
    tempfile.tempdir, most, done = tempfile.mkdtemp(dir=folder), [0], threading.Event()

    def watch():
        while not done.wait(0.1):
            with contextlib.suppress(FileNotFoundError):
                most[0] = max(most[0], sum(file.stat().st_size for file in Path(tempfile.tempdir).glob("*/*")))

    places = {"model.layers": "disk"} | dict.fromkeys(
        ["model.embed_tokens", "model.norm", "model.rotary_emb", "lm_head"], "cpu"
    )
    model = transformers.AutoModelForCausalLM.from_pretrained(
        folder, device_map=places, offload_folder=f"{folder}/away"
    )
    threading.Thread(target=watch, daemon=True).start()
    weights = briefly(model, text(2, 256), BLOCKS)
    done.set()
    return {"files": most[0], "weights": sum(weights.sizes[name] for name in weights), "bits": weights.bits}


def offloaded(_):
    """The heap grows over the first few blocks, whatever follows, so the shallower model has six."""

    def measure(depth):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        ):
            llama(768, 2304, depth).save_pretrained(folder)
            return pool.submit(peak_of, partial(with_offloading, folder)).result()

    few, many = (remembered("calibration_size", f"offloaded-{depth}", partial(measure, depth)) for depth in (6, 18))
    added = many["weights"] - few["weights"]
    memory, files = (many["peak"] - few["peak"]) / (added * many["bits"] / 8), many["files"] / (4 * many["weights"])
    print_table(
        ["Memory of further blocks over their packed size", "Temporary files over the model's size"],
        [[f"{memory:.2f}", f"{files:.2f}"]],
    )


def in_group(store, size, rank):
    dist.init_process_group("gloo", f"file://{store}", world_size=size, rank=rank)
    model, batches = llama(768, 2304, 1), text(17, 512)
    exact, began = copy.deepcopy(model), time.process_time()
    qadmm.calibrate(model, batches[:16], BLOCKS, process_group=dist.group.WORLD, progress=False)
    seconds = time.process_time() - began
    with torch.no_grad():
        distance = Reference(exact(batches[16])).distance(model(batches[16]))
    dist.destroy_process_group()
    return seconds, float(distance)


def processes(_):
    def measure(size):
        with (
            tempfile.TemporaryDirectory() as folder,
            ProcessPoolExecutor(size, multiprocessing.get_context("fork")) as pool,
        ):
            return max(pool.map(partial(in_group, f"{folder}/store", size), range(size)))

    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    found = {size: remembered("calibration_size", f"processes-{size}", partial(measure, size)) for size in (1, 2)}
    rows = [[size, f"{seconds:.1f}", f"{distance:.4g}"] for size, (seconds, distance) in found.items()]
    print_table(["Processes", "CPU seconds of the busiest", "KL"], rows)


def main():
    parts = {part.__name__: part for part in (tokens, layers, offloaded, processes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help="all by default")
    parser.add_argument("--shrink", type=int, default=4, choices=(1, 2, 4, 8))
    parser.add_argument("--gpu-path", action="store_true", help="for layers: count live tensors on a GPU's branches")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"no part {min(unknown)}")
    torch.set_num_threads(1)
    for name in options.parts or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
