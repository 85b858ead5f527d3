"""Lightning's Trainer. Run it: python scripts/with_lightning.py [FOLDER]"""

import digits
import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.nn.functional import cross_entropy

import qadmm
from qadmm.integrations.lightning import QuantizerCallback


class Classifier(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = digits.network()

    def training_step(self, batch):
        return cross_entropy(self.network(batch[0]), batch[1])

    def validation_step(self, batch):
        self.log("accuracy", (self.network(batch[0]).argmax(1) == batch[1]).float().mean(), prog_bar=True)

    def configure_optimizers(self):
        optimizer = torch.optim.Adam(self.parameters(), lr=3e-3)
        steps = self.trainer.estimated_stepping_batches
        return qadmm.ADMMQuantizer(self.network, optimizer, grid="binary", total_steps=steps)


folder, loader, module = digits.output_folder(), digits.loader("train"), Classifier()
quantizing = QuantizerCallback(batches=loader)
checkpointing = ModelCheckpoint(folder, "checkpoint-{step}", save_top_k=-1, auto_insert_metric_name=False)
trainer = lightning.Trainer(max_epochs=digits.EPOCHS, devices=1, logger=False, callbacks=[quantizing, checkpointing])
trainer.fit(module, loader, digits.loader("test"), ckpt_path=digits.last_checkpoint(folder))
qadmm.save(module.network, quantizing.weights, folder / "model.safetensors")
