"""The panel's rows: a float model, its batches, and a start that was calibrated on all the training batches.

A row is built once and kept under runs/training-panel, so every method and every later version of the code trains from
the same start. Delete its file to calibrate anew.
"""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn
from torch.nn import functional as F

import qadmm
from benchmarks.calibration.tasks import MiniLM, ResNet18, shuffled, wikitext
from benchmarks.common import RUNS, cifar, data_folder, normalize, resnet20
from qadmm.files import atomic_write
from qadmm.model.inputs import as_inputs
from qadmm.model.outputs import Reference
from qadmm.recipes.idx import read_split

_KEPT_UNITS, _KEPT_TOKENS = 128, 1024


@dataclass
class Row:
    model: nn.Module
    grid: Any
    steps: int
    batches: list
    held_out: list
    test: list
    start: Any = None

    @property
    def calibration(self) -> list:
        return list(torch.cat(self.batches).chunk(4))

    def distance(self, model: nn.Module, split: str) -> float:
        """The mean KL divergence from the float model, or for features about 1 - cosine."""
        distances = []
        with torch.no_grad():
            for inputs in map(as_inputs, getattr(self, split)):
                ours, floats = (one.eval()(*inputs.args, **inputs.kwargs) for one in (model, self.model))
                distances.append(float(Reference(floats, inputs).distance(ours)))
        return sum(distances) / len(distances)

    def calibrated(self) -> nn.Module:
        model = copy.deepcopy(self.model)
        values = {name: weight.dequantize() for name, weight in self.start.items()}
        model.load_state_dict(values | dict(self.start.floats), strict=False)
        return model


def cnn() -> Row:
    """Three convolutions that are trained here on MNIST, binary."""
    images, labels = read_split(data_folder() / "mnist", "train")
    images, layers = images.view(-1, 1, 28, 28) / 255, []
    for inputs, outputs in (1, 8), (8, 16), (16, 32):
        layers += [nn.Conv2d(inputs, outputs, 3, 2, 1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(32, 10)).to(
        memory_format=torch.channels_last
    )
    optimizer = torch.optim.Adam(model.parameters(), 3e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 500)
    for some in torch.arange(32_000).split(64):
        optimizer.zero_grad()
        F.cross_entropy(model(images[some]), labels[some]).backward()
        optimizer.step()
        schedule.step()
    return Row(model.eval(), "binary", 256, *_split(images[32_000:], 8192, 1024, 4096, size=64))


def whole_resnet20() -> Row:
    """ResNet-20 on CIFAR-10 (JPEG), binary."""
    images = normalize(cifar("test")[0][:7424]).contiguous(memory_format=torch.channels_last)
    model = resnet20().to(memory_format=torch.channels_last)
    return Row(model, "binary", 384, *_split(images, 3072, 256, 4096, size=8))


class LastBlock(nn.Module):
    """A ResNet's last block, cut to its first inner channels, and the classifier. The rest enters as an input."""

    def __init__(self, block: nn.Module, head: nn.Module) -> None:
        super().__init__()
        first, last = (_cut(part, block.conv1.out_channels, 0) for part in (block.conv1, block.bn1)), block.conv2
        self.branch = nn.Sequential(*first, nn.ReLU(), _cut(last, last.in_channels, 1), block.bn2)
        self.head = head.requires_grad_(False)

    def forward(self, x):
        x, rest = x.unbind(1)
        return self.head(F.relu(self.branch(x) + rest).mean((2, 3)))


@torch.no_grad()
def resnet18() -> Row:
    """A quarter of the last block of timm's ResNet-18, int2, on ImageNet images of 112 pixels.

    It trains on three crops of each of 384 images, and on their mirror images.
    """
    task, seen = ResNet18(), []
    whole = task.float_model.to(memory_format=torch.channels_last)
    model = LastBlock(whole.layer4[1], whole.fc).eval()
    whole.layer4[1].conv1.register_forward_pre_hook(lambda _, args: seen.append([args[0].clone()]))
    whole.layer4[1].act2.register_forward_pre_hook(lambda _, args: seen[-1].append(args[0].clone()))
    images = task.inputs(task._images(torch.cat([2 * shuffled(500, 0), 2 * shuffled(500, 1)[:256] + 1])))
    crops = images[:384], images[:384, :, :176, :176], images[:384, :, 48:, 48:]
    for part in (*crops, *(crop.flip(3) for crop in crops), images[384:]):
        for some in part.split(32):
            whole(F.interpolate(some, 112, mode="area"))
    inputs = torch.cat([torch.stack([x, total - model.branch(x)], 1) for x, total in seen])
    inputs[:2304] = inputs[shuffled(2304, 0)]
    return Row(model, {"branch": "int2"}, 288, *_split(inputs, 2304, 116, 256, size=8))


class LastMLPs(nn.Module):
    """A decoder's last MLPs, each cut to its first units, and the head for the commonest tokens.

    What attention and the other units add to the residual stream enters as an input, so in float the logits are exact.
    """

    def __init__(self, norms: list[nn.Module], mlps: list[nn.Module], units: int, head: nn.Linear) -> None:
        super().__init__()
        self.norms, self.mlps = nn.ModuleList(copy.deepcopy(norms)), nn.ModuleList(_cut(one, units) for one in mlps)
        self.head = head.requires_grad_(False)

    def forward(self, x):
        x, *rests = x.unbind(1)
        for norm, mlp, rest in zip(self.norms, self.mlps, rests, strict=False):
            x = x + mlp(norm(x)) + rest
        return {"logits": self.head(self.norms[-1](x))}


@torch.no_grad()
def _decoder(source: str, parts, grid) -> Row:
    from transformers import AutoModelForCausalLM, AutoTokenizer

    whole = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32).eval()
    tokens = torch.tensor(AutoTokenizer.from_pretrained(source)(wikitext("valid")[:300_000], verbose=False).input_ids)
    head = nn.Linear(whole.lm_head.in_features, _KEPT_TOKENS, bias=False)
    head.weight.copy_(whole.lm_head.weight[tokens.bincount().topk(_KEPT_TOKENS).indices])
    norms, mlps, units = parts(whole.base_model)
    model, streams = LastMLPs(norms, mlps, units, head).eval(), [[] for _ in norms]
    for norm, stream in zip(norms, streams, strict=True):
        norm.register_forward_pre_hook(lambda _, args, stream=stream: stream.append(args[0][:, 1:].flatten(0, 1)))
    windows = tokens.unfold(0, 65, 65)
    for some in windows[shuffled(len(windows), 0)[:560]].split(8):
        whole.base_model(some, use_cache=False)
    x = list(map(torch.cat, streams))
    rests = [x[i + 1] - x[i] - mlp(model.norms[i](x[i])) for i, mlp in enumerate(model.mlps)]
    return Row(model, {"mlps": grid}, 512, *_split(torch.stack([x[0], *rests], 1), 32768, 1024, 2048, size=64))


def smollm2() -> Row:
    """128 units of each of the last four MLPs of SmolLM2-135M, int2, on WikiText-2."""

    def parts(base):
        blocks = base.layers[-4:]
        return [*(one.post_attention_layernorm for one in blocks), base.norm], [one.mlp for one in blocks], 1536

    return _decoder("HuggingFaceTB/SmolLM2-135M-Instruct", parts, ("int2", 64))


def distilgpt2() -> Row:
    """The same of DistilGPT2, ternary."""

    def parts(base):
        return [*(one.ln_2 for one in base.h[-4:]), base.ln_f], [one.mlp for one in base.h[-4:]], 3072

    return _decoder("distilbert/distilgpt2", parts, "ternary")


class FirstBlock(nn.Module):
    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        self.block = block

    def forward(self, x):
        output = self.block(x)
        return {"last_hidden_state": output if torch.is_tensor(output) else output[0]}


@torch.no_grad()
def minilm() -> Row:
    """The first block of all-MiniLM-L6-v2, int3, on WikiText-2."""
    from transformers import AutoTokenizer

    whole, tokenizer = MiniLM().float_model, AutoTokenizer.from_pretrained(MiniLM.source)
    windows = torch.tensor(tokenizer(wikitext("valid")[:300_000], verbose=False).input_ids).unfold(0, 32, 32)
    inputs = whole.embeddings(windows[shuffled(len(windows), 0)[:608]])
    return Row(FirstBlock(whole.encoder.layer[0]).eval(), ("int3", 64), 128, *_split(inputs, 512, 32, 64, size=4))


ROWS = {
    "cnn": cnn,
    "resnet20": whole_resnet20,
    "resnet18": resnet18,
    "smollm2": smollm2,
    "distilgpt2": distilgpt2,
    "minilm": minilm,
}


def load(name: str) -> Row:
    path = RUNS / "training-panel" / f"{name}.pt"
    if not path.exists():
        torch.manual_seed(0)
        row = ROWS[name]()
        grid = {"*": row.grid} if isinstance(row.grid, tuple) else row.grid
        row.start = qadmm.calibrate(copy.deepcopy(row.model), row.calibration, grid, keep_zeros=False, progress=False)
        with atomic_write(path) as partial:
            torch.save(row, partial)
    return torch.load(path, weights_only=False)


def _split(inputs, training: int, held_out: int, test: int, size: int) -> tuple[list, list, list]:
    """Training batches of `size` examples, and larger ones to judge by."""
    parts = [part.clone() for part in inputs[: training + held_out + test].split([training, held_out, test])]
    return list(parts[0].split(size)), list(parts[1].chunk(2)), list(parts[2].chunk(4))


def _cut(module: nn.Module, units: int, axis: int | None = None) -> nn.Module:
    """A copy in which the axes of length `units` keep their first entries. `axis` chooses where several are so long."""
    module = copy.deepcopy(module)
    for tensor in (*module.parameters(), *module.buffers()):
        if units in tensor.shape:
            tensor.data = tensor.data.narrow(
                tensor.shape.index(units) if axis is None else axis, 0, _KEPT_UNITS
            ).clone()
    for part in module.modules():
        if getattr(part, "nf", None) == units:  # transformers' Conv1D
            part.nf = _KEPT_UNITS
    return module
