"""What the examples share: a small network, and the sample of MNIST that ships with qadmm."""

import sys
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset

from qadmm.recipes.datasets import SAMPLE
from qadmm.recipes.idx import read_split
from qadmm.recipes.networks import mlp

EPOCHS = 3


def network():
    torch.manual_seed(0)
    return mlp([64])


def dataset(split):
    images, labels = read_split(SAMPLE, split)
    return TensorDataset(images[:3072] / 255, labels[:3072])


def loader(split, rank=0, ranks=1):
    """This rank's share of each batch of 128. The order is fixed, so a resumed run sees the same batches."""
    data = dataset(split)
    return DataLoader(data, batch_size=128 // ranks, sampler=range(rank, len(data), ranks))


@torch.no_grad()
def accuracy(model):
    images, labels = (tensor.to(next(model.parameters()).device) for tensor in dataset("test").tensors)
    score = (model.eval()(images).argmax(1) == labels).float().mean().item()
    model.train()
    return f"{score:.1%}"


def output_folder():
    """The first argument, or a folder in runs/ that is named after the script."""
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path("runs", Path(sys.argv[0]).stem)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def last_checkpoint(folder, marker=""):
    """The `checkpoint-NUMBER` with the highest number, or None. In a folder, `marker` is the file written last."""
    complete = [path for path in folder.glob("checkpoint-*") if (path / marker).exists()]
    return max(complete, key=lambda path: int(path.stem.removeprefix("checkpoint-")), default=None)


def join_ranks():
    """Join the processes that torchrun started. Returns this one's rank, their number, and its device."""
    device = torch.device("cpu")
    if torch.cuda.is_available():
        device = torch.device("cuda", torch.distributed.get_node_local_rank())
        torch.cuda.set_device(device)
    if not torch.distributed.is_initialized():
        torch.distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    return torch.distributed.get_rank(), torch.distributed.get_world_size(), device
