"""QAT with LoRA against LoRA followed by `calibrate`, and against torchao's QAT with LoRA.

    python -m benchmarks.lora [--blocks 1] [--bits 2 3 4] [--tune-at 3 | --rate R] [--methods ...]

Every method takes the same batches for one epoch, and ends as one merged model with groups of 64. Its rate is the
best on the validation text, among powers of two. torchao's grids also have zero points, which ours lack.
"""

import argparse
import copy
import functools
import math

import peft
import torch
from torch import nn
from torch.nn import functional as F
from torchao.quantization.qat import FakeQuantizerBase, IntxFakeQuantizeConfig

import qadmm
from benchmarks import lora_task
from benchmarks.common import print_table
from benchmarks.records import Records

RANK, GROUP, FIRST_RATE = 16, 64, 4e-3
RECORDS = Records("lora", ("lora.py", "lora_task.py"))


def adapted(task, seed: int, rate: float):
    torch.manual_seed(seed)
    model = peft.get_peft_model(task.model(), peft.LoraConfig(r=RANK, lora_alpha=2 * RANK, target_modules=".*_proj"))
    return model, torch.optim.AdamW([one for one in model.parameters() if one.requires_grad], rate, weight_decay=0)


def train(model, optimizer, batches) -> None:
    """With a short warm-up and a linear decay."""
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 3, 1 - step / len(batches)))
    for batch in batches:
        optimizer.zero_grad()
        lora_task.loss(model.train(), *batch).backward()
        optimizer.step()
        schedule.step()


@functools.lru_cache(1)
def _float_lora(task, steps, seed, rate):
    model, optimizer = adapted(task, seed, rate)
    train(model, optimizer, task.batches(steps, seed))
    return model.merge_and_unload()


def float_lora(task, batches, seed, rate, bits):
    return copy.deepcopy(_float_lora(task, len(batches), seed, rate))


def then_calibrate(task, batches, seed, rate, bits):
    model = float_lora(task, batches, seed, rate, bits)
    qadmm.calibrate(model, task.calibration(), {"*_proj": f"int{bits}"}, group_size=GROUP, progress=False)
    return model


def ours(task, batches, seed, rate, bits, **options):
    model, base = adapted(task, seed, rate)
    options |= {"group_size": GROUP, "calibration": task.calibration()}
    optimizer = qadmm.ADMMQuantizer(model, base, {"*_proj": f"int{bits}"}, len(batches), **options)
    train(model, optimizer, batches)
    optimizer.finalize()
    return model


def torchao(task, batches, seed, rate, bits, *, sees_merge: bool):
    """torchtune's recipe fake-quantizes the base weight alone. With `sees_merge`, it is the merged weight."""
    model, optimizer = adapted(task, seed, rate)
    config = IntxFakeQuantizeConfig(getattr(torch, f"int{bits}"), group_size=GROUP, is_symmetric=False)
    fake_quantize = FakeQuantizerBase.from_config(config)
    for layer in [one for one in model.modules() if isinstance(one, peft.tuners.lora.Linear)]:
        if sees_merge:
            layer.forward = functools.partial(_through_merged, layer, fake_quantize)
        else:
            layer.base_layer.forward = functools.partial(F.linear, weight=fake_quantize(layer.base_layer.weight))
    train(model, optimizer, batches)
    model = model.merge_and_unload()
    for layer in (one for one in model.modules() if isinstance(one, nn.Linear)):
        vars(layer).pop("forward", None)
        layer.weight.data = fake_quantize(layer.weight.data)
    return model


def _through_merged(layer, fake_quantize, inputs):
    return F.linear(inputs, fake_quantize(layer.base_layer.weight + layer.get_delta_weight("default")))


METHODS = {
    "QAT with LoRA": ours,
    "LoRA, then calibrate": then_calibrate,
    "torchao, base weight": functools.partial(torchao, sees_merge=False),
    "torchao, merged weight": functools.partial(torchao, sees_merge=True),
    "LoRA in float": float_lora,
}


def result(task, options, method: str, bits: int | None, rate: float) -> dict:
    def measure() -> dict:
        model = METHODS[method](task, task.batches(options.steps, options.seed), options.seed, rate, bits)
        return {split: task.score(model, split) for split in ("validation", "test")}

    bits = None if METHODS[method] is float_lora else bits
    run = {"blocks": task.blocks, "steps": options.steps, "seed": options.seed}
    return RECORDS.result(run | {"method": method, "bits": bits, "rate": rate}, measure)


def best_rate(task, options, method: str, bits: int) -> float:
    """Double or halve the rate until both of its neighbours are worse."""

    def loss(rate: float) -> float:
        value = result(task, options, method, bits, rate)["validation"]
        return value if math.isfinite(value) else math.inf

    rate = FIRST_RATE
    for factor in (2, 0.5):
        while loss(rate * factor) < loss(rate):
            rate *= factor
    return rate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--blocks", type=int, help="adapt and quantize only so many last blocks")
    parser.add_argument("--bits", type=int, nargs="+", default=[2, 3, 4])
    parser.add_argument("--tune-at", type=int, help="choose each method's rate at these bits, for all")
    parser.add_argument("--rate", type=float, help="every method takes this one, and none is tuned")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--steps", type=int, default=lora_task.WINDOWS["train"] // lora_task.BATCH)
    parser.add_argument("--seed", type=int, default=0)
    RECORDS.add_options(parser)
    RECORDS.configure(options := parser.parse_args())
    task = lora_task.Task(options.blocks)

    def cell(method: str, bits: int) -> str:
        rate = options.rate or best_rate(task, options, method, options.tune_at or bits)
        return f"{result(task, options, method, bits, rate)['test']:.4f} ({rate:g})"

    rows = ([method, *(cell(method, bits) for bits in options.bits)] for method in options.methods)
    print_table(["Test loss (rate)", *(f"{bits} bits" for bits in options.bits)], rows)


if __name__ == "__main__":
    main()
