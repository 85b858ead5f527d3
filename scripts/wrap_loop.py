"""An ordinary training loop, wrapped so that it ends with binary weights. Run it: python scripts/wrap_loop.py"""

import tempfile
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import qadmm

EPOCHS = 8


def network():
    return nn.Sequential(nn.Linear(16, 256), nn.BatchNorm1d(256), nn.ReLU(), nn.Linear(256, 2))


def points(count):
    """Points to tell apart by whether they lie within a sphere."""
    x = torch.randn(count, 16)
    return x, (x.square().mean(1) > 1).long()


def accuracy(model, x, target):
    with torch.no_grad():
        return (model.eval()(x).argmax(1) == target).float().mean().item()


torch.manual_seed(0)
loader, held_out = DataLoader(TensorDataset(*points(8192)), batch_size=128, shuffle=True), points(2000)
model, steps = network(), EPOCHS * len(loader)

optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
optimizer = qadmm.ADMMQuantizer(model, optimizer, grid="binary", total_steps=steps)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

for epoch in range(EPOCHS):
    model.train()
    for x, target in loader:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), target).backward()
        optimizer.step()
        schedule.step()
    with optimizer.quantized():
        print(f"epoch {epoch + 1}: {accuracy(model, *held_out):.1%} with binary weights")

weights = optimizer.finalize(loader)
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "model.safetensors")
    qadmm.save(model, weights, path)
    reloaded = qadmm.load(network(), path)
    print(f"reloaded from {path.stat().st_size:,} bytes: {accuracy(reloaded, *held_out):.1%}")
