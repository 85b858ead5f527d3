"""Consensus training: the ranks meet after every eighth step, and there is no DDP.

Run it: torchrun --standalone --nproc-per-node 2 scripts/with_consensus.py [FOLDER]
"""

import digits
import torch
from torch.nn.functional import cross_entropy

import qadmm
from qadmm.files import atomic_write

rank, ranks, device = digits.join_ranks()
folder, loader = digits.output_folder(), digits.loader("train", rank, ranks)

model, steps = digits.network().to(device), digits.EPOCHS * len(loader)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
optimizer = qadmm.ConsensusQuantizer(model, optimizer, grid="binary", total_steps=steps, round_length=8)

start = 0
if path := digits.last_checkpoint(folder, "complete"):
    own = torch.load(path / f"rank-{rank}.pt", map_location=device)
    start = own["epochs"]
    model.load_state_dict(own["model"])
    optimizer.load_state_dict(own["optimizer"])

for epoch in range(start, digits.EPOCHS):
    for images, labels in loader:
        optimizer.zero_grad()
        if optimizer.active:  # always, unless `blocks` lets ranks sit out
            cross_entropy(model(images.to(device)), labels.to(device)).backward()
        optimizer.step()
    if rank == 0:
        with optimizer.quantized():
            print(f"epoch {epoch + 1}: {digits.accuracy(model)}")
    path = folder / f"checkpoint-{epoch + 1}"
    with atomic_write(path / f"rank-{rank}.pt") as partial:  # each rank has its own weights and duals
        torch.save({"epochs": epoch + 1, "model": model.state_dict(), "optimizer": optimizer.state_dict()}, partial)
    torch.distributed.barrier()
    (path / "complete").touch()

weights = optimizer.finalize(loader)
if rank == 0:
    qadmm.save(model, weights, folder / "model.safetensors")
torch.distributed.barrier()
torch.distributed.destroy_process_group()
