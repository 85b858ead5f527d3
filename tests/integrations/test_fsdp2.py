"""The trainers' own FSDP2 strategies on two CPU ranks. The reference is a bare loop in one process."""

import os
from importlib import import_module

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader

import qadmm
from qadmm.distributed import is_sharded
from tests import ranks
from tests.networks import loss, train
from tests.pretrained import language_model
from tests.ranks import codes_and_scales

lightning = pytest.importorskip("lightning")
transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
lightning_callback = pytest.importorskip("qadmm.integrations.lightning").QuantizerCallback
trainer_callback = pytest.importorskip("qadmm.integrations.transformers").QuantizerCallback
pytest.importorskip("transformers.trainer")

STEPS = 12


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(10, 7), nn.Tanh(), nn.Linear(7, 3))


def quantizer(model):
    return qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.02), "ternary", STEPS)


def assert_as_in_a_bare_loop(weights):
    model = network()
    optimizer = qadmm.ADMMQuantizer(
        model, torch.optim.Adam(model.parameters(), 0.02), "ternary", STEPS, synchronize=False
    )
    train(model, optimizer, range(STEPS))
    found, expected = (list(codes_and_scales(one).values()) for one in (weights, optimizer.finalize()))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-6)


def _as_if_launched():
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0", TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")


class Sharded(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = network()

    def configure_model(self):
        fully_shard(self.network, mesh=self.device_mesh["data_parallel"])

    def training_step(self, _):
        return loss(self.network, self.global_step)

    def validation_step(self, _):
        loss(self.network, 0)

    def configure_optimizers(self):
        return quantizer(self.network)


def _lightning(folder):
    _as_if_launched()
    for sharded_files in (True, False):
        for resume in (None, folder / str(sharded_files) / "step=6.ckpt"):
            module, quantizing = Sharded(), lightning_callback()
            saving = lightning.pytorch.callbacks.ModelCheckpoint(
                folder / str(sharded_files), "{step}", save_top_k=-1, every_n_train_steps=6
            )
            strategy = lightning.pytorch.strategies.ModelParallelStrategy(2, 1, sharded_files)
            quiet = {"logger": False, "enable_progress_bar": False, "use_distributed_sampler": False}
            trainer = lightning.Trainer(
                accelerator="cpu",
                devices=2,
                strategy=strategy,
                max_steps=STEPS,
                callbacks=[quantizing, saving],
                **quiet,
            )
            trainer.fit(module, DataLoader(range(3)), DataLoader(range(1)), ckpt_path=resume)
            assert is_sharded(module.network[0].weight)
            assert_as_in_a_bare_loop(quantizing.weights)
            qadmm.save(module.network, quantizing.weights, folder / "model.safetensors")


def test_lightnings_model_parallel_strategy(tmp_path):
    ranks.run(2, _lightning, tmp_path)


def _let_accelerate_shard_on_a_cpu():
    """accelerate offers FSDP only on accelerators, but its code for FSDP2 runs on a CPU once it is chosen."""
    _as_if_launched()
    state = accelerate.Accelerator(cpu=True).state
    state.distributed_type = accelerate.PartialState().distributed_type = accelerate.DistributedType.FSDP
    state.fsdp_plugin = accelerate.FullyShardedDataParallelPlugin(fsdp_version=2)


def _accelerate(folder):
    _let_accelerate_shard_on_a_cpu()
    for resumes in (False, True):
        accelerator, model = accelerate.Accelerator(cpu=True), network()
        inner = quantizer(model)
        model, optimizer = accelerator.prepare(model, inner)
        assert is_sharded(model[0].weight)
        if resumes:
            accelerator.load_state(folder)
        else:
            train(model, optimizer, range(5))
            accelerator.save_state(folder)
        train(model, optimizer, range(5, STEPS))
        assert_as_in_a_bare_loop(inner.finalize())


def test_accelerate(tmp_path):
    ranks.run(2, _accelerate, tmp_path)


class Stepped(nn.Module):
    def __init__(self):
        super().__init__()
        self.network, self.step = network(), None

    def forward(self, inputs, labels):
        return {"loss": loss(self.network, self.step())}


class QuantizingTrainer(transformers.Trainer):
    """Under FSDP the Trainer refuses the argument `optimizers`."""

    def create_optimizer(self, *_):
        self.optimizer = self.optimizer or quantizer(self.model)
        return self.optimizer


def _trainer(folder):
    _as_if_launched()
    for resume in (None, str(folder / "checkpoint-6")):
        model, quantizing, data = Stepped(), trainer_callback(), [{"inputs": 0, "labels": 0}] * 64
        settings = {"eval_strategy": "steps", "eval_steps": 4, "save_steps": 6, "lr_scheduler_type": "constant"}
        arguments = transformers.TrainingArguments(
            folder, max_steps=STEPS, max_grad_norm=0, use_cpu=True, disable_tqdm=True, **settings
        )
        _let_accelerate_shard_on_a_cpu()
        trainer = QuantizingTrainer(model, arguments, train_dataset=data, eval_dataset=data[:2], callbacks=[quantizing])
        model.step = lambda trainer=trainer: trainer.state.global_step
        trainer.train(resume)
        assert is_sharded(model.network[0].weight) and (folder / "checkpoint-6/qadmm.safetensors").exists()
        assert_as_in_a_bare_loop(quantizing.weights)
        dist.barrier()
    _one_line(folder / "one line")


def _one_line(folder):
    torch.manual_seed(0)
    model = language_model(intermediate_size=32)
    data = [{"input_ids": row, "labels": row} for row in torch.randint(96, (32, 8))]
    arguments = transformers.TrainingArguments(folder, max_steps=2, max_grad_norm=0, use_cpu=True, disable_tqdm=True)
    _let_accelerate_shard_on_a_cpu()
    trainer = transformers.Trainer(model, arguments, train_dataset=data)
    quantizing = import_module("qadmm.integrations.transformers").quantize_trainer(trainer, {"*_proj": "int3"})
    trainer.train()
    trainer.save_model()
    assert is_sharded(model.lm_head.weight) and len(quantizing.weights.trained) == 7
    assert len(qadmm.packed_layers(transformers.AutoModelForCausalLM.from_pretrained(folder))) == 7


def test_transformers_trainer(tmp_path):
    ranks.run(2, _trainer, tmp_path)
