"""Time and memory of `qadmm quantize --offload` on random Llamas of one width, at two depths. Linux only.

python -m benchmarks.language_depth [DEPTH ...] [--in-memory]
"""

import argparse
import contextlib
import io
import multiprocessing
import random
import re
import string
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import transformers

from benchmarks.common import print_table
from qadmm.cli import main as command

WIDTH, TOKENS = 256, 2048


def write_inputs(folder, depth):
    """Returns the number of weights in the model's blocks."""
    torch.manual_seed(0)
    pieces = ["<|endoftext|>", *string.ascii_lowercase, "Ġ", "th"]
    transformers.GPT2Tokenizer({piece: i for i, piece in enumerate(pieces)}, [("t", "h")]).save_pretrained(folder)
    sizes = {"hidden_size": WIDTH, "intermediate_size": 2 * WIDTH, "num_attention_heads": 4}
    model = transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=32, num_hidden_layers=depth, **sizes))
    model.bfloat16().save_pretrained(folder)
    (folder / "text.txt").write_text("".join(random.Random(0).choices(string.ascii_lowercase + " ", k=2 * TOKENS)))
    return sum(parameter.numel() for parameter in model.model.layers.parameters())


def private_bytes():
    """Without the pages of mapped files, which the system drops when it needs the room."""
    return 1024 * int(re.search(r"RssAnon:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def measure(folder, flag):
    """CPU seconds and the peak of private memory above that before the run. Each call has a process to itself."""
    arguments = ["quantize", folder, "--data", folder / "text.txt", "--grid", "q4_0", "--tokens", TOKENS, flag]
    arguments += ["--set", "data.context=128", "--set", "data.held_out_tokens=256", "--out", folder / flag]
    import qadmm.recipes.language.command  # noqa: F401 (imports are not measured)

    samples, done = [private_bytes()], threading.Event()

    def watch():
        while not done.wait(0.01):
            samples.append(private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        command(list(map(str, arguments)), standalone_mode=False)
    done.set()
    return time.process_time() - start, max(samples) - samples[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("depths", nargs="*", type=int, default=[3, 30])  # the first two blocks reach no steady state
    parser.add_argument("--in-memory", action="store_true", help="run without offloading too")
    arguments, rows = parser.parse_args(), []
    for depth in arguments.depths:
        with tempfile.TemporaryDirectory() as folder:
            count = write_inputs(Path(folder), depth)
            for flag in ["--offload", *["--no-offload"] * arguments.in_memory]:
                with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                    seconds, peak = pool.submit(measure, Path(folder), flag).result()
                rows.append([str(depth), f"{count:,}", flag, f"{seconds:.1f}", f"{peak / 1e6:.0f}"])
    print_table(["Blocks", "Weights", "", "CPU seconds", "Peak MB"], rows)


if __name__ == "__main__":
    main()
