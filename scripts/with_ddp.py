"""DistributedDataParallel. Run it: torchrun --standalone --nproc-per-node 2 scripts/with_ddp.py [FOLDER]"""

import digits
import torch
from torch.nn.functional import cross_entropy
from torch.nn.parallel import DistributedDataParallel

import qadmm
from qadmm.files import atomic_write

rank, ranks, device = digits.join_ranks()
folder, loader = digits.output_folder(), digits.loader("train", rank, ranks)

model = DistributedDataParallel(digits.network().to(device))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
optimizer = qadmm.ADMMQuantizer(model, optimizer, grid="binary", total_steps=digits.EPOCHS * len(loader))

start = 0
if path := digits.last_checkpoint(folder):
    saved = torch.load(path, map_location=device)
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    start = saved["epochs"]

for epoch in range(start, digits.EPOCHS):
    for images, labels in loader:
        optimizer.zero_grad()
        cross_entropy(model(images.to(device)), labels.to(device)).backward()
        optimizer.step()
    if rank == 0:  # every rank holds the same state
        with optimizer.quantized():
            print(f"epoch {epoch + 1}: {digits.accuracy(model.module)}")
        with atomic_write(folder / f"checkpoint-{epoch + 1}.pt") as partial:
            torch.save({"model": model.state_dict(), "optimizer": optimizer.state_dict(), "epochs": epoch + 1}, partial)

weights = optimizer.finalize(loader)  # on every rank, since BatchNorm is refreshed from the batches of all
if rank == 0:
    qadmm.save(model, weights, folder / "model.safetensors")
torch.distributed.barrier()
torch.distributed.destroy_process_group()
