"""Transformers and a detector in onnxruntime, beside its own `quantize_dynamic`: error, size and time.

python -m benchmarks.onnx_speed write [MODEL ...]   writes and scores the files, and goes on where it stopped
python -m benchmarks.onnx_speed time [MODEL ...]    times the files that are there, in turns, on one thread

The peer quantizes qadmm's float file, so both have the same graph around the layers. It is scored with onnxruntime's
switch against saturation, so that its error is the one that it has on a processor with VNNI.
"""

import argparse
import shutil
import statistics
import time
from collections import Counter
from pathlib import Path
from unittest import mock

import onnx
import onnxruntime
import torch
from onnxruntime.quantization import quantize_dynamic

from benchmarks import records
from benchmarks.common import cpu_seconds, print_table
from benchmarks.onnx_tasks import TASKS

PEERS = {"quantize_dynamic": {}, "quantize_dynamic-per-channel": {"per_channel": True}}
TIMED_PEER = "quantize_dynamic"  # both run on the same kernels
INTEGER_KERNELS = (
    "MatMulIntegerToFloat",
    "DynamicQuantizeMatMul",
    "MatMulInteger",
    "MatMulNBits",
    "QGemm",
    "QLinearConv",
)
CODE = [records.PACKAGE / part for part in ("activations", "calibration", "formats/onnx", "grids", "solvers/discrete")]


def write(task, folder: Path, variants: list[str] | None, effort: str) -> None:
    tests = None
    for variant in ("float", *PEERS, *task.grids):
        code = records.code_hash(*CODE) if variant in task.grids else None
        run = {"variant": variant, "code": code, "effort": code and effort}
        is_wanted = not variants or variant in (*variants, "float")
        if not is_wanted or (records.find(folder / "files.jsonl", **run) and (folder / variant).exists()):
            continue
        tests = tests or expected_outputs(task, folder)
        start = time.process_time()
        write_variant(task, folder, variant, effort)
        seconds = time.process_time() - start
        record = run | score(task, folder / variant, tests) | {"seconds": round(seconds)} | records.circumstances()
        records.store(folder / "files.jsonl", record, ("variant",))
        print(folder.name, record, flush=True)


@torch.no_grad()
def expected_outputs(task, folder: Path) -> list:
    """The test batches, each with the float model's output in PyTorch."""
    model, kept = task.load(), folder / "expected.pt"
    batches = task.batches("test", model)
    if not kept.exists():
        folder.mkdir(parents=True, exist_ok=True)
        torch.save([task.output(model, batch) for batch in batches], kept)
    return list(zip(batches, torch.load(kept, weights_only=True), strict=True))


def write_variant(task, folder: Path, variant: str, effort: str) -> None:
    if variant not in PEERS:
        model = task.load()
        task.export(model, {} if variant == "float" else task.calibrate(model, variant, effort), folder / variant)
        return
    shutil.copytree(folder / "float", folder / variant, ignore=shutil.ignore_patterns("*.onnx"), dirs_exist_ok=True)
    for file in (folder / "float").glob("*.onnx"):
        quantize_dynamic(file, folder / variant / file.name, extra_options={"EnableSubgraph": True}, **PEERS[variant])


def score(task, folder: Path, tests: list) -> dict:
    """Also counts the kernels in the graphs that onnxruntime runs, after its optimizations."""
    optimized, plain_options = [], onnxruntime.SessionOptions

    def options():
        own = plain_options()
        optimized.append(folder.with_name(f"optimized-{len(optimized)}.onnx"))
        own.optimized_model_filepath = str(optimized[-1])
        own.add_session_config_entry("session.x64quantprecision", str(int(folder.name in PEERS)))
        return own

    with mock.patch.object(onnxruntime, "SessionOptions", options):
        opened = task.open(folder)
    tests = tests[:2] if folder.name == "float" else tests
    error = statistics.mean(task.error(task.output(opened, batch), expected) for batch, expected in tests)
    kernels = sum((count_kernels(onnx.load(file).graph) for file in optimized), Counter())
    for file in optimized:
        file.unlink()
    return {"error": error, "bytes": sum(file.stat().st_size for file in folder.glob("*.onnx*")), "kernels": kernels}


def count_kernels(graph) -> Counter:
    """The integer kernels, and as "float" the nodes that multiply with a constant matrix of more than two rows."""
    weights = {one.name for one in graph.initializer if len(one.dims) > 1 and one.dims[0] > 2}
    counts = Counter()
    for node in graph.node:
        if node.op_type in INTEGER_KERNELS or node.op_type == "ConvInteger":
            counts[node.op_type] += 1
        elif node.op_type.endswith(("MatMul", "Gemm", "Conv")) and node.input[1] in weights:
            counts["float"] += 1
        counts += sum((count_kernels(one.g) for one in node.attribute if one.HasField("g")), Counter())
    return counts


def measure_times(task, folder: Path, seconds: float) -> dict:
    """For each batch size, each file's CPU seconds in each round. A round that alone takes too long is not repeated."""
    names = [name for name in ("float", TIMED_PEER, *task.grids) if records.find(folder / "files.jsonl", variant=name)]
    opened, times = {name: task.open(folder / name) for name in names}, {}
    for one in opened.values():
        task.run(one, task.timed_batch(1))
    for size in task.batch_sizes:
        batch, rounds, end = task.timed_batch(size), [], time.process_time() + seconds
        while not rounds or time.process_time() < end:
            order = names[:: -1 if len(rounds) % 2 else 1]
            rounds.append({name: cpu_seconds(task.run, opened[name], batch) for name in order})
        times[str(size)] = {name: [one[name] for one in rounds] for name in names}
    return times


def show(name: str, task, folder: Path, times: dict) -> None:
    """A ratio of times is the median of those within a round."""
    files = {record["variant"]: record for record in records.read(folder / "files.jsonl")}

    def cell(rounds: dict, variant: str) -> str:
        if variant not in rounds:
            return ""
        ratios = [
            f"{statistics.median(a / b for a, b in zip(rounds[variant], rounds[base], strict=True)):.2f} of {word}"
            for base, word in ((TIMED_PEER, "peer"), ("float", "float"))
            if base in rounds and variant not in (base, "float")
        ]
        return ", ".join([f"{1000 * statistics.median(rounds[variant]):.1f}", *ratios])

    batches = [f"Batch {size}, ms ({len(rounds['float'])} rounds)" for size, rounds in times.items()]
    rows = [
        [
            ", ".join(filter(None, [variant, one["effort"]])),
            f"{one['error']:.2g}",
            f"{one['bytes'] / 1e6:.2f}",
            *(cell(own, variant) for own in times.values()),
            one["kernels"],
        ]
        for variant in ("float", *PEERS, *task.grids)
        if (one := files.get(variant))
    ]
    print_table([name, task.measure, "MB", *batches, "Kernels"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("stage", choices=["write", "time"])
    parser.add_argument("models", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--variants", nargs="+", help="write only these, such as int8")
    efforts = "default", "quick", "rounding"
    parser.add_argument(
        "--effort", choices=efforts, default="default", help="of calibration; it changes only the error"
    )
    parser.add_argument("--blocks", type=int, help="a trial of the script: so many blocks, and an eighth of the data")
    parser.add_argument("--seconds", type=float, default=10, help="how long to time each batch size of a model")
    options = parser.parse_args()
    for name in options.models:
        kind, checkpoint = TASKS[name]
        task = kind(checkpoint, options.blocks)
        folder = records.RUNS / "onnx_speed" / (f"{name}-{options.blocks}" if options.blocks else name)
        if options.stage == "write":
            write(task, folder, options.variants, options.effort)
            show(name, task, folder, {})
        elif records.find(folder / "files.jsonl", variant="float"):
            times = measure_times(task, folder, options.seconds)
            records.store(folder / "times.jsonl", {"times": times} | records.circumstances(), ())
            show(name, task, folder, times)


if __name__ == "__main__":
    main()
