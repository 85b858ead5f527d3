"""torch.compile, with autocast and a gradient scaler. Run it: python scripts/with_compile.py [FOLDER [BACKEND]]"""

import sys

import digits
import torch
from torch.nn.functional import cross_entropy

import qadmm
from qadmm.files import atomic_write

folder, loader = digits.output_folder(), digits.loader("train")
device = "cuda" if torch.cuda.is_available() else "cpu"
precision = torch.float16 if device == "cuda" else torch.bfloat16

model = digits.network().to(device)
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
optimizer = qadmm.ADMMQuantizer(model, optimizer, grid="binary", total_steps=digits.EPOCHS * len(loader))
compiled = torch.compile(model, backend=sys.argv[2] if len(sys.argv) > 2 else "inductor")
scaler = torch.amp.GradScaler(device, enabled=precision == torch.float16)

parts, start = {"model": model, "optimizer": optimizer, "scaler": scaler}, 0
if path := digits.last_checkpoint(folder):
    saved = torch.load(path)
    start = saved["epochs"]
    for name, part in parts.items():
        part.load_state_dict(saved[name])

for epoch in range(start, digits.EPOCHS):
    for images, labels in loader:
        optimizer.zero_grad()
        with torch.autocast(device, precision):
            loss = cross_entropy(compiled(images.to(device)), labels.to(device))
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
    with optimizer.quantized():
        print(f"epoch {epoch + 1}: {digits.accuracy(model)}")
    with atomic_write(folder / f"checkpoint-{epoch + 1}.pt") as partial:
        torch.save({"epochs": epoch + 1} | {name: part.state_dict() for name, part in parts.items()}, partial)

qadmm.save(model, optimizer.finalize(loader), folder / "model.safetensors")
