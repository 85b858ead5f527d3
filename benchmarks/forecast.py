"""Time, memory and disk of `qadmm quantize` on random Llamas, as measured / as it forecast them. Linux only.

OMP_NUM_THREADS=1 python -m benchmarks.forecast [CASE ...]
"""

import argparse
import contextlib
import importlib
import io
import json
import multiprocessing
import os
import resource
import string
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import torch
import transformers

from benchmarks.common import print_table
from qadmm.cli import main as command
from qadmm.recipes.language import forecast
from qadmm.recipes.language.run_folder import bytes_of

CASES = {  # width, blocks, vocabulary, flags
    "wide": (512, 1, 256, "--tokens 2048"),
    "offloaded": (256, 4, 256, "--tokens 1024 --quick --offload"),
    "vocabulary": (256, 1, 16384, "--tokens 2048 --quick"),
    "tokens": (256, 1, 256, "--tokens 32768 --quick"),
    "steps": (512, 1, 256, "--tokens 2048 --quick --steps 4 --grid q2_k"),
    "large": (2048, 4, 49152, "--tokens 16384"),
}


def write_model(folder, width, depth, vocabulary):
    """Returns the number of its weights."""
    torch.manual_seed(0)
    pieces = ["<|endoftext|>", *string.ascii_lowercase, "Ġ", "th"]
    transformers.GPT2Tokenizer({piece: i for i, piece in enumerate(pieces)}, [("t", "h")]).save_pretrained(folder)
    sizes = {"hidden_size": width, "intermediate_size": 3 * width, "num_attention_heads": width // 64}
    config = transformers.LlamaConfig(vocab_size=vocabulary, num_hidden_layers=depth, **sizes)
    model = transformers.LlamaForCausalLM(config)
    model.bfloat16().save_pretrained(folder)
    return model.num_parameters()


def measure(folder, flags):
    """The forecast, and then the CPU seconds and the peaks of resident memory and of the disk."""
    importlib.import_module("qadmm.recipes.language.command")  # imports are not timed
    forecast.time = SimpleNamespace(perf_counter=time.process_time)  # so that other programs slow neither figure
    work = Path(tempfile.mkdtemp(dir=folder.parent))
    tempfile.tempdir, out, sizes, done = str(work), work / "out", [0], threading.Event()
    arguments = ["quantize", folder, "--out", out, *flags.split(), "--set", "data.held_out_tokens=512"]

    def watch():
        while not done.wait(1):
            with contextlib.suppress(OSError):  # a temporary file may go while it is counted
                sizes.append(bytes_of(work))

    threading.Thread(target=watch, daemon=True).start()
    start = sum(os.times()[:4])
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        command(list(map(str, arguments)), standalone_mode=False)
    done.set()
    seconds, memory = sum(os.times()[:4]) - start, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return json.loads((out / "report.json").read_text())["forecast"], seconds, memory, max(sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=[[], *CASES], default=[])
    rows = []
    for name in parser.parse_args().cases or CASES:
        *shape, flags = CASES[name]
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch, "model")
            count = apart(write_model, folder, *shape)
            expected, seconds, memory, disk = apart(measure, folder, flags)
        pairs = (seconds, expected["seconds"]), (memory / 1e6, expected["memory"]["cpu"] / 1e6)
        cells = [f"{a:.1f} / {b:.1f}" for a, b in (*pairs, (disk / 1e6, expected["disk"] / 1e6))]
        rows.append([name, f"{count / 1e6:.1f}", f"`{flags}`", *cells])
        print(*rows[-1], sep="  ", file=sys.stderr)
    print_table(["Case", "Million weights", "Flags", "Seconds", "Memory, MB", "Disk, MB"], rows)


def apart(function, *arguments):
    """Call it in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    main()
