"""What the tests of packed layers and of ONNX share."""

import pytest
import torch
from torch import nn

import qadmm
from qadmm.model import select
from qadmm.weights import QuantizedWeight

MODES = [torch.no_grad, torch.inference_mode, torch.enable_grad]


def finalized(model, grid="int4", group_size=None):
    """Round the model onto the grid, put it in eval mode and return its weights."""
    weights = {}
    for target in select(model.eval(), grid, group_size):
        weights[target.name] = QuantizedWeight.nearest(target.parameter, target.grid, target.layout)
        target.parameter.data.copy_(weights[target.name].dequantize())
    return weights


def pair(build, path, grid="int4", group_size=None, **options):
    """A finalized model, and a fresh one loaded packed from its file."""
    model = build()
    qadmm.save(model, finalized(model, grid, group_size), path)
    return model, qadmm.load(build(), path, packed=True, **options).eval()


def paths(model):
    return [layer.path for layer in qadmm.packed_layers(model).values()]


def error(actual, expected):
    actual, expected = torch.as_tensor(actual).detach().double(), expected.detach().double()
    assert actual.shape == expected.shape
    return float((actual - expected).norm() / expected.norm())


class Call(nn.Module):
    """A module whose forward is `function(inner, *inputs)`."""

    def __init__(self, inner, function):
        super().__init__()
        self.inner, self.function = inner, function

    def forward(self, *inputs):
        return self.function(self.inner, *inputs)


def gpt2():
    transformers = pytest.importorskip("transformers")
    sizes = {"vocab_size": 99, "n_positions": 16, "n_embd": 32, "n_layer": 1, "n_head": 2}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=None))
