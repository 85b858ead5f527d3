"""The callbacks with weight averaging, several optimizers, best checkpoints and worker processes."""

import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import qadmm
from tests.examples import levels
from tests.networks import assert_same, loss, small_mlp, snapshot
from tests.ranks import ROOT, loopback

lightning = pytest.importorskip("lightning")
callbacks = lightning.pytorch.callbacks
QuantizerCallback = pytest.importorskip("qadmm.integrations.lightning").QuantizerCallback
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


class Module(lightning.LightningModule):
    """A batch is a step's number. The second of four epochs has the best score."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.network, self.validated = small_mlp(), {}

    def training_step(self, _):
        return loss(self.network, self.global_step)

    def validation_step(self, _):
        self.validated[self.global_step] = snapshot(self.network)
        self.log("score", abs(self.current_epoch - 1.0), batch_size=1)

    def test_step(self, _):
        pass

    def configure_optimizers(self):
        return qadmm.ADMMQuantizer(self.network, torch.optim.Adam(self.parameters(), 0.05), "binary", 16)


def fit(module, used, resume=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "num_sanity_val_steps": 0}
    saves = any(isinstance(one, callbacks.ModelCheckpoint) for one in used)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=4, callbacks=used, enable_checkpointing=saves, **quiet, **options
    )
    trainer.fit(module, DataLoader(range(4)), DataLoader(range(1)), ckpt_path=resume)
    return trainer


def saved_and_loaded(model, weights, folder, fresh=small_mlp):
    qadmm.save(model, weights, folder / "model.safetensors")
    return qadmm.load(fresh(), folder / "model.safetensors")


@pytest.mark.parametrize("by_hand", [False, True])
def test_the_weights_follow_the_best_checkpoint(by_hand, tmp_path):
    module, quantizing, best = Module(), QuantizerCallback(), callbacks.ModelCheckpoint(tmp_path, monitor="score")
    trainer = fit(module, [quantizing, best])
    if by_hand:
        module.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    else:
        trainer.test(module, DataLoader(range(1)), ckpt_path="best", verbose=False)
    assert_same(saved_and_loaded(module.network, quantizing.weights, tmp_path), module.validated[8])


class Activated(Module):
    def validation_step(self, _):
        super().validation_step(_)
        self.validated[self.global_step] = loss(self.network, 0)

    def configure_optimizers(self):
        base = torch.optim.Adam(self.parameters(), 0.05)
        return qadmm.ADMMQuantizer(self.network, base, "binary", 16, activations="int3")


def test_the_activation_ranges_follow_the_best_checkpoint(tmp_path):
    module, quantizing, best = Activated(), QuantizerCallback(), callbacks.ModelCheckpoint(tmp_path, monitor="score")
    trainer = fit(module, [quantizing, best])
    last = snapshot(module)
    module.load_state_dict(torch.load(best.best_model_path)["state_dict"])
    with pytest.warns(UserWarning, match="still the activation ranges from the end"):
        assert quantizing.weights
    module.load_state_dict(last)
    trainer.test(module, DataLoader(range(1)), ckpt_path="best", verbose=False)
    assert loss(saved_and_loaded(module.network, quantizing.weights, tmp_path).eval(), 0) == module.validated[8]
    fit(resumed := Activated(), [QuantizerCallback()], best.best_model_path)
    assert resumed.validated[16] == module.validated[16]


@pytest.mark.skipif(not hasattr(callbacks, "EMAWeightAveraging"), reason="this Lightning has no such callback")
@pytest.mark.parametrize("order", [1, -1])
def test_a_moving_average_is_validated_saved_and_resumed_on_the_grid(order, tmp_path):
    def run(resume=None):
        module, quantizing = Module(), QuantizerCallback()
        saving = callbacks.ModelCheckpoint(tmp_path, "{step}", save_top_k=-1, enable_version_counter=False)
        trainer = fit(module, [*[quantizing, callbacks.EMAWeightAveraging(decay=0.7)][::order], saving], resume)
        return module, quantizing, trainer

    (module, quantizing, trainer), plain = run(), Module()
    fit(plain, [QuantizerCallback()])
    assert all(levels(state["0.weight"]) == 2 for state in module.validated.values())
    assert not torch.equal(module.validated[16]["0.weight"], plain.validated[16]["0.weight"])
    assert_same(saved_and_loaded(module.network, quantizing.weights, tmp_path), module.validated[16])
    assert_same(Module.load_from_checkpoint(tmp_path / "step=8.ckpt").network, module.validated[8])
    assert_same(run(tmp_path / "step=8.ckpt")[0].network, module.validated[16])
    trainer.test(module, DataLoader(range(1)), ckpt_path=tmp_path / "step=4.ckpt", verbose=False)
    assert_same(saved_and_loaded(module.network, quantizing.weights, tmp_path), module.validated[4])


@pytest.mark.parametrize("order", [1, -1])
def test_stochastic_weight_averaging_ends_on_the_grid(order, tmp_path):
    module, quantizing = Module(), QuantizerCallback()
    fit(module, [quantizing, callbacks.StochasticWeightAveraging(0.01, 2, 1)][::order])
    assert levels(saved_and_loaded(module.network, quantizing.weights, tmp_path)[0].weight) == 2


class OwnAverage(lightning.Callback):
    def on_fit_start(self, trainer, module):
        self.other = [torch.randn_like(parameter) for parameter in module.parameters()]

    def on_validation_start(self, trainer, module):
        for parameter, other in zip(module.parameters(), self.other, strict=True):
            kept = parameter.data.clone()
            parameter.data.copy_(other)
            other.copy_(kept)

    on_validation_end = on_validation_start


@pytest.mark.parametrize("order", [1, -1])
def test_another_callback_that_swaps_weights_is_refused(order):
    with pytest.raises(qadmm.QadmmError, match="EMAWeightAveraging"):
        fit(Module(), [QuantizerCallback(), OwnAverage()][::order])


@pytest.mark.parametrize("own_modules", [False, True])
def test_several_optimizers(own_modules, tmp_path):
    class Split(Module):
        def __init__(self):
            super().__init__()
            self.automatic_optimization = False

        def training_step(self, _):
            self.zero_grad()
            self.manual_backward(loss(self.network, self.global_step))
            for optimizer in self.optimizers():
                optimizer.step()

        def configure_optimizers(self):
            layers = {f"network.{index}": self.network[index] for index in (0, 3)}
            return [
                qadmm.ADMMQuantizer(*given, torch.optim.Adam(layer.parameters()), grid, 16)
                for name, layer in layers.items()
                for *given, grid in [(layer, "binary") if own_modules else (self, {name: "binary"})]
            ]

    module, quantizing = Split(), QuantizerCallback()
    fit(module, [quantizing])
    assert quantizing.weights.trained == ("network.0.weight", "network.3.weight")
    assert_same(saved_and_loaded(module, quantizing.weights, tmp_path, Split).network, module.validated[32])


def _forked(folder):
    module, quantizing = Module(), QuantizerCallback()
    fit(module, [quantizing], devices=2, strategy="ddp_fork")
    assert quantizing.weights.shares()["trained"] > 0.5
    qadmm.save(module.network, quantizing.weights, f"{folder}/model.safetensors")


@pytest.mark.skipif(sys.platform != "linux", reason="forking is for Linux")
def test_the_parent_of_forked_workers_gets_the_weights(tmp_path, monkeypatch):
    for name, value in (loopback() | {"TMPDIR": str(tmp_path)}).items():
        monkeypatch.setenv(name, value)
    program = f"from tests.integrations.test_endings import _forked; _forked({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True, timeout=300)
    assert levels(qadmm.load(small_mlp(), tmp_path / "model.safetensors")[0].weight) == 2
    assert not list(tmp_path.glob("qadmm-*"))


def test_a_trainer_with_its_own_training_step(tmp_path):
    transformers = pytest.importorskip("transformers")
    seen, model = [], nn.Linear(8, 2)

    class Own(transformers.Trainer):
        def training_step(self, model, inputs, num_items_in_batch=None):
            seen.append(levels(model.weight))
            self.accelerator.backward(value := model(inputs["input"]).square().mean())
            return value.detach()

    optimizer = qadmm.ADMMQuantizer(model, torch.optim.AdamW(model.parameters()), "binary", 100)
    arguments = transformers.TrainingArguments(tmp_path, max_steps=4, save_steps=2, use_cpu=True, disable_tqdm=True)
    quantizing = pytest.importorskip("qadmm.integrations.transformers").QuantizerCallback()
    data = [{"input": torch.randn(8)} for _ in range(32)]
    Own(model, arguments, train_dataset=data, optimizers=(optimizer, None), callbacks=[quantizing]).train()
    assert min(seen) > 2 and levels(model.weight) == 2
