"""Intel's AutoRound (Cheng et al., arXiv 2309.05516) on a language model, through its own package and grids."""

import copy
from fnmatch import fnmatchcase

import torch

ITERATIONS = 100
"""For each block, of one window each. That takes longer than `calibrate` does."""
SETTINGS = [
    {"sym": True, "enable_alg_ext": True, "rate": 1},
    {"sym": True, "enable_alg_ext": True, "rate": 2},
    {"sym": False, "enable_alg_ext": False, "rate": 1},
    {"sym": False, "enable_alg_ext": False, "rate": 2},
]
"""Without `sym`, each group has a zero point beside its scale. The learning rate is `rate` / ITERATIONS."""


def quantize(task, model, batches, grid: str, patterns, rate: float, **settings) -> None:
    from auto_round import AutoRound
    from transformers import AutoTokenizer

    blocks = [
        index
        for index in range(len(model.model.layers))
        if any(fnmatchcase(f"model.layers.{index}.mlp", pattern) for pattern in patterns)
    ]
    assert blocks == list(range(len(blocks))), "only the first blocks can be chosen"
    theirs = copy.deepcopy(model)  # AutoRound casts the model to bfloat16
    del theirs.model.layers[len(blocks) :]
    theirs.config.num_hidden_layers = len(blocks)
    windows = torch.cat(batches)
    AutoRound(
        theirs,
        AutoTokenizer.from_pretrained(task.source),
        bits=int(grid.removeprefix("int")),
        group_size=task.group_size,
        dataset=list(windows.split(1)),
        nsamples=len(windows),
        seqlen=windows.shape[1],
        batch_size=1,
        iters=ITERATIONS,
        lr=rate / ITERATIONS,
        device_map="cpu",
        enable_torch_compile=False,
        low_cpu_mem_usage=False,
        **settings,
    ).quantize()
    for name, parameter in model.model.layers[: len(blocks)].named_parameters():
        if parameter.dim() == 2:
            parameter.data.copy_(theirs.model.layers.get_parameter(name))
