"""Packed models against float32 in PyTorch: python -m benchmarks.inference [--avx2] [MODEL ...]"""

import argparse
import os
import statistics
import subprocess
import sys
import time
from collections import Counter
from functools import partial

import torch

import qadmm
from benchmarks import common
from benchmarks.inference_models import MODELS

ROUNDS, SECONDS = 3, 0.06
# onnxruntime has no such switch. It uses all that the CPU has.
AVX2 = {
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "FBGEMM_ENABLE_INSTRUCTIONS": "AVX2",
}


def median_seconds(runs, argument, rounds=ROUNDS):
    """Each run's median time. They take turns of at least one call, so that a busy moment falls on all of them."""
    samples = [[] for _ in runs]
    for _ in range(rounds):
        for run, seconds in zip(runs, samples, strict=True):
            end = time.perf_counter() + SECONDS
            while (start := time.perf_counter()) < end:
                run(argument)
                seconds.append(time.perf_counter() - start)
    return [statistics.median(seconds) for seconds in samples]


@torch.no_grad()
def measure(subject, grid):
    """A row of the table for each case: the default choice of kernels, and FBGEMM's alone, against float32."""
    models = [subject.float_model(grid), subject.packed_model(grid), subject.packed_model(grid, kernel="fbgemm")]
    layers = [qadmm.packed_layers(model).values() for model in models[1:]]
    sizes = " / ".join(f"{sum(layer.nbytes for layer in own) / 1e6:.3g}" for own in layers)
    shares = Counter()
    for layer in layers[0]:
        shares[layer.kernel or "dequantize"] += layer.nbytes
    kernels = ", ".join(name for name, size in shares.most_common() if size > shares.total() / 10)
    rows = []
    for label, case in subject.cases().items():
        expected, actual = map(case, models[:2])
        plain, *packed = median_seconds([partial(lambda model, case: case(model), model) for model in models], case)
        gains = [f"{plain / seconds:.2f}×" for seconds in packed]
        error = f"{100 * float((actual - expected).norm() / expected.norm()):.1f}%"
        rows.append([f"{subject.name}, {grid}", label, f"{1000 * plain:.3g}", *gains, kernels, error, sizes])
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"of {', '.join(MODELS)}; all by default")
    parser.add_argument("--avx2", action="store_true", help="keep torch and its libraries from using AVX-512")
    arguments = parser.parse_args()
    if arguments.avx2 and not AVX2.items() <= os.environ.items():  # the libraries read these as they are loaded
        sys.exit(subprocess.call([sys.executable, "-m", __spec__.name, *sys.argv[1:]], env=os.environ | AVX2))
    machine, rows = f"{torch.backends.cpu.get_cpu_capability()}-{torch.get_num_threads()}-threads", []
    for subject in (MODELS[name] for name in arguments.models or MODELS):
        for grid in subject.grids:
            rows += common.remembered("inference", f"{machine}/{subject.name}-{grid}", partial(measure, subject, grid))
    common.print_table([machine, "Case", "float32, ms", "Packed", "FBGEMM alone", "Kernels", "Error", "MB"], rows)


if __name__ == "__main__":
    main()
