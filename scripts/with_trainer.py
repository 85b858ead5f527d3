"""transformers' Trainer, on a tiny GPT-2 that learns to count. Run it: python scripts/with_trainer.py [FOLDER]"""

import digits
import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import qadmm
from qadmm.integrations.transformers import QuantizerCallback

STEPS = 60

torch.manual_seed(0)
folder = digits.output_folder()
config = GPT2Config(vocab_size=32, n_positions=8, n_embd=32, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0)
model = GPT2LMHeadModel(config)
data = [{"input_ids": row, "labels": row} for row in (torch.randint(32, (384, 1)) + torch.arange(8)) % 32]

optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
optimizer = qadmm.ADMMQuantizer(model, optimizer, grid="ternary", total_steps=STEPS)
quantizing = QuantizerCallback()
arguments = TrainingArguments(
    folder, max_steps=STEPS, per_device_train_batch_size=16, eval_strategy="steps", eval_steps=20, save_steps=20
)
trainer = Trainer(
    model,
    arguments,
    train_dataset=data[64:],
    eval_dataset=data[:64],
    optimizers=(optimizer, None),
    callbacks=[quantizing],
)
trainer.train(digits.last_checkpoint(folder, "qadmm.safetensors"))
qadmm.save(model, quantizing.weights, folder / "model.safetensors")
