"""accelerate. Run it: python scripts/with_accelerate.py [FOLDER], or with `accelerate launch` in place of `python`."""

import digits
import torch
from accelerate import Accelerator
from torch.nn.functional import cross_entropy

import qadmm

accelerator, folder, model = Accelerator(), digits.output_folder(), digits.network()
loader = accelerator.prepare(digits.loader("train"))
optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
quantizer = qadmm.ADMMQuantizer(model, optimizer, grid="binary", total_steps=digits.EPOCHS * len(loader))
model, optimizer = accelerator.prepare(model, quantizer)  # accelerate's wrapper lacks quantized(), so keep both

start = 0
if path := digits.last_checkpoint(folder, "complete"):
    accelerator.load_state(path)
    start = int(path.name.removeprefix("checkpoint-"))

for epoch in range(start, digits.EPOCHS):
    for images, labels in loader:
        optimizer.zero_grad()
        accelerator.backward(cross_entropy(model(images), labels))
        optimizer.step()
    with quantizer.quantized():
        accelerator.print(f"epoch {epoch + 1}: {digits.accuracy(model)}")
    path = accelerator.save_state(folder / f"checkpoint-{epoch + 1}")
    accelerator.wait_for_everyone()
    (path / "complete").touch()

qadmm.save(model, quantizer.finalize(loader), folder / "model.safetensors")
accelerator.end_training()
