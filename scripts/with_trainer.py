"""transformers' Trainer, on a tiny GPT-2 that learns to count. Run it: python scripts/with_trainer.py [FOLDER]"""

import digits
import torch
from transformers import GPT2Config, GPT2LMHeadModel, Trainer, TrainingArguments

import qadmm
from qadmm.integrations.transformers import quantize_trainer

STEPS = 60

torch.manual_seed(0)
folder = digits.output_folder()
config = GPT2Config(vocab_size=32, n_positions=8, n_embd=32, n_layer=1, n_head=2, bos_token_id=0, eos_token_id=0)
model = GPT2LMHeadModel(config)
data = [{"input_ids": row, "labels": row} for row in (torch.randint(32, (384, 1)) + torch.arange(8)) % 32]

every_20 = {"eval_strategy": "steps", "eval_steps": 20, "save_steps": 20}
arguments = TrainingArguments(folder, max_steps=STEPS, learning_rate=1e-2, per_device_train_batch_size=16, **every_20)
trainer = Trainer(model, arguments, train_dataset=data[64:], eval_dataset=data[:64])
quantizing = quantize_trainer(trainer, "ternary", calibration=None)  # a pretrained model would keep the default
trainer.train(digits.last_checkpoint(folder, "qadmm.safetensors"))
trainer.save_model(folder / "packed")
qadmm.save(model, quantizing.weights, folder / "model.safetensors")  # or as a single file
