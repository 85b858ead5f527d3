"""FSDP2 with distributed checkpoints, which resume on any number of ranks.

Run it: torchrun --standalone --nproc-per-node 2 scripts/with_fsdp2.py [FOLDER]
"""

import digits
import torch
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.fsdp import fully_shard
from torch.nn.functional import cross_entropy

import qadmm

rank, ranks, device = digits.join_ranks()
folder, loader = digits.output_folder(), digits.loader("train", rank, ranks)

model, mesh = digits.network().to(device), torch.distributed.init_device_mesh(device.type, (ranks,))
for module in [*(layer for layer in model if isinstance(layer, torch.nn.Linear)), model]:
    fully_shard(module, mesh=mesh)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
optimizer = qadmm.ADMMQuantizer(model, optimizer, grid="binary", total_steps=digits.EPOCHS * len(loader))


def state(epochs):
    return dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True), epochs=epochs)


saved = state(0)
if path := digits.last_checkpoint(folder, ".metadata"):
    checkpoint.load(saved, checkpoint_id=path)
    set_state_dict(model, optimizer, model_state_dict=saved["model"], optim_state_dict=saved["optimizer"])

for epoch in range(saved["epochs"], digits.EPOCHS):
    for images, labels in loader:
        optimizer.zero_grad()
        cross_entropy(model(images.to(device)), labels.to(device)).backward()
        optimizer.step()
    with optimizer.quantized():
        print(f"rank {rank}, epoch {epoch + 1}: {digits.accuracy(model)}")
    checkpoint.save(state(epoch + 1), checkpoint_id=folder / f"checkpoint-{epoch + 1}")

qadmm.save(model, optimizer.finalize(loader), folder / "model.safetensors")  # on every rank; the first one writes
torch.distributed.barrier()  # no process leaves while another still needs it
torch.distributed.destroy_process_group()
