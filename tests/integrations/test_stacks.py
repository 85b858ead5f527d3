"""ADMMQuantizer in torch.compile, autocast, Lightning, accelerate and transformers' Trainer."""

import copy
import io
import os
from functools import partial
from importlib import import_module
from types import SimpleNamespace

import pytest
import torch
from torch import distributed as dist
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.utils.data import DataLoader

import qadmm
from tests import examples, ranks
from tests.docs.pages import blocks
from tests.examples import levels
from tests.networks import assert_same, batch, loss, small_mlp, snapshot, train
from tests.pretrained import language_model

lightning = pytest.importorskip("lightning")
transformers = pytest.importorskip("transformers")
accelerate = pytest.importorskip("accelerate")
lightning_callback = import_module("qadmm.integrations.lightning").QuantizerCallback
trainer_callback = import_module("qadmm.integrations.transformers").QuantizerCallback

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STEPS = 12
METHODS = ["proximal", "admm-q"]


@pytest.fixture(autouse=True)
def _fresh_accelerate():
    yield
    accelerate.state.AcceleratorState._reset_state(reset_partial_state=True)
    accelerate.state.GradientState._reset_state()


def quantizer(model, **options):
    return qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 0.02), "binary", STEPS, **options)


def seeded(seed=0):
    torch.manual_seed(seed)
    return small_mlp()


def plain_run(**options):
    """The final model of a bare loop, which no trainer may change."""
    model = seeded()
    optimizer = quantizer(model, **options)
    train(model, optimizer, range(STEPS))
    optimizer.finalize(refreshing())
    return snapshot(model)


def refreshing():
    return [batch(nn.Linear(1, 1), 100)]


@pytest.mark.parametrize("name", ["with_compile", "with_lightning", "with_accelerate"])
def test_an_example_trains_a_binary_model_and_resumes_exactly(name, tmp_path):
    examples.run(name, tmp_path, "aot_eager")
    examples.assert_binary_and_trained(tmp_path)
    examples.assert_resumes_exactly(tmp_path, lambda: examples.run(name, tmp_path, "aot_eager"))


def test_the_trainer_example_learns_to_count_with_ternary_weights(tmp_path):
    config = examples.run("with_trainer", tmp_path)["config"]
    model = qadmm.load(transformers.GPT2LMHeadModel(config), tmp_path / "model.safetensors").eval()
    assert levels(model.lm_head.weight) == levels(model.transformer.h[0].mlp.c_fc.weight.T) == 3
    assert (model(torch.arange(32).view(4, 8)).logits.argmax(2).flatten() == torch.arange(1, 33) % 32).sum() >= 28
    early = transformers.GPT2LMHeadModel.from_pretrained(tmp_path / "checkpoint-20")
    assert levels(early.lm_head.weight) == 3
    examples.assert_resumes_exactly(tmp_path, lambda: examples.run("with_trainer", tmp_path))


@pytest.mark.parametrize("whole_step", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_is_compiled_again_after_the_first_step(method, whole_step):
    torch.compiler.reset()
    model, counter = seeded(), CompileCounter()
    network = model if whole_step else torch.compile(model, backend=counter)
    optimizer = quantizer(network, method=method)

    def step(inputs, labels):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(inputs), labels).backward()
        optimizer.step()

    step = torch.compile(step, backend=counter) if whole_step else step
    for number in range(STEPS):
        with torch.compiler.set_stance("fail_on_recompile" if number else "default"):
            step(*batch(model, number))
        with optimizer.quantized():
            assert levels(model[0].weight) == 2
    assert counter.frame_count >= 1
    assert list(optimizer.finalize(refreshing())) == ["0.weight", "3.weight"]
    assert_same(model, plain_run(method=method))


def test_autocast_sees_the_discrete_weights_and_leaves_the_state_in_float32():
    model, inputs = seeded(), refreshing()[0][0]
    optimizer = quantizer(model)
    with torch.autocast("cpu", torch.bfloat16):
        train(model, optimizer, range(2))
        model.eval()(inputs)  # fills autocast's cache of cast weights
        with optimizer.quantized():
            torch.testing.assert_close(model(inputs), copy.deepcopy(model)(inputs), rtol=0, atol=0)
        torch.testing.assert_close(model(inputs), copy.deepcopy(model)(inputs), rtol=0, atol=0)
    state = optimizer.state_dict()["state"][0]
    assert {value.dtype for value in state.values()} == {torch.float32, torch.int8}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("method", METHODS)
def test_a_checkpoint_from_inside_quantized_is_discrete_and_resumes_exactly(method, order):
    model, file = seeded(), io.BytesIO()
    optimizer = quantizer(model, method=method)
    train(model, optimizer, range(5))
    with optimizer.quantized(refreshing()):
        torch.save([model.state_dict(), optimizer.state_dict()], file)
    train(model, optimizer, range(5, STEPS))
    states, resumed = torch.load(io.BytesIO(file.getvalue())), seeded(1)
    assert levels(states[0]["0.weight"]) == 2
    parts = [resumed, quantizer(resumed, method=method)]
    for part, state in list(zip(parts, states, strict=True))[::order]:
        part.load_state_dict(state)
    train(*parts, range(5, STEPS))
    assert_same(resumed, model.state_dict())
    resumed.load_state_dict(states[0])
    assert_same(resumed, states[0])


class Module(lightning.LightningModule):
    """A batch is a step's number. It notes the weights that each validation sees."""

    def __init__(self, seed=0, **options):
        super().__init__()
        self.network, self.options, self.validated = seeded(seed), options, {}

    def training_step(self, _):
        return loss(self.network, self.global_step + 1000 * self.global_rank)

    def validation_step(self, _):
        self.validated[self.global_step] = snapshot(self.network)

    def configure_optimizers(self):
        return quantizer(self.network, **self.options)


def fit(module, folder, resume=None, **options):
    """Three epochs, with checkpoints at validations and between them."""
    callback, saving = lightning_callback(batches=refreshing()), lightning.pytorch.callbacks.ModelCheckpoint
    trainer = lightning.Trainer(
        accelerator="cpu",
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        callbacks=[callback, saving(folder, "{step}", save_top_k=-1, every_n_train_steps=2)],
        **{"max_epochs": 3} | options,
    )
    trainer.fit(module, DataLoader(range(4)), DataLoader(range(1)), ckpt_path=resume and folder / resume)
    return trainer, callback


@pytest.mark.parametrize(
    "options", [{}, {"method": "admm-q"}, {"calibration": refreshing()}], ids=["default", "admm-q", "calibrated"]
)
def test_lightning(options, tmp_path):
    module, expected = Module(**options), plain_run(**options)
    qadmm.save(module.network, fit(module, tmp_path)[1].weights, tmp_path / "model.safetensors")
    assert_same(module.network, expected)
    assert list(module.validated) == [0, 4, 8, 12]
    assert all(levels(state["0.weight"]) == 2 for state in module.validated.values())
    assert_same(Module.load_from_checkpoint(tmp_path / "step=4.ckpt").network, module.validated[4])
    fit(Module(**options), tmp_path, max_epochs=1)[0].save_checkpoint(tmp_path / "after_fit.ckpt")
    for name in ("step=6.ckpt", "step=12.ckpt", "after_fit.ckpt"):
        resumed = Module(1, **options)
        assert fit(resumed, tmp_path, name, max_steps=STEPS, max_epochs=-1)[1].weights
        assert_same(resumed.network, expected)


class Scored(nn.Module):
    """The same for transformers' Trainer. Its second evaluation has the least loss."""

    def __init__(self, seed=0):
        super().__init__()
        self.network, self.validated, self.step = seeded(seed), [], None

    def forward(self, inputs, labels):
        if self.training:
            return {"loss": loss(self.network, self.step() + 1000 * int(os.environ.get("RANK", 0)))}
        self.validated.append(snapshot(self.network))
        return {"loss": torch.tensor(abs(len(self.validated) - 2.0))}


def run_trainer(model, folder, resume=None, method="proximal", activations=None, **options):
    callback, data = trainer_callback(), [{"inputs": 0, "labels": 0}]
    settings = {"eval_strategy": "steps", "eval_steps": 4, "save_steps": 2, "lr_scheduler_type": "constant"} | options
    arguments = transformers.TrainingArguments(
        folder, max_steps=STEPS, max_grad_norm=0, use_cpu=True, disable_tqdm=True, **settings
    )
    optimizers = quantizer(model, method=method, activations=activations), None
    trainer = transformers.Trainer(
        model, arguments, train_dataset=data * 64, eval_dataset=data, optimizers=optimizers, callbacks=[callback]
    )
    model.step = lambda: trainer.state.global_step
    trainer.train(resume and str(folder / resume))
    return callback.weights


@pytest.mark.parametrize("method", METHODS)
def test_trainer(method, tmp_path):
    model, plain = Scored(), seeded()
    optimizer = quantizer(plain, method=method)
    train(plain, optimizer, range(STEPS))
    optimizer.finalize()
    qadmm.save(model, run_trainer(model, tmp_path, method=method, eval_on_start=True), tmp_path / "model.safetensors")
    assert_same(model.network, plain.state_dict())
    assert [levels(state["0.weight"]) for state in model.validated] == [2] * 4
    assert_same(qadmm.load(Scored(), tmp_path / "checkpoint-4/qadmm.safetensors").network, model.validated[1])
    for name in ("checkpoint-4", "checkpoint-6"):
        resumed = Scored(1)
        run_trainer(resumed, tmp_path, name, method)
        assert_same(resumed.network, plain.state_dict())


def test_trainer_keeps_the_best_model_with_its_own_codes_and_ranges(tmp_path):
    model = Scored()
    weights = run_trainer(model, tmp_path, activations="int4", load_best_model_at_end=True, save_steps=4)
    qadmm.save(model, weights, tmp_path / "model.safetensors")
    assert len(weights.activations) == 2
    assert (tmp_path / "model.safetensors").read_bytes() == (tmp_path / "checkpoint-8/qadmm.safetensors").read_bytes()
    assert_same(qadmm.load(Scored(), tmp_path / "model.safetensors").network, model.validated[1])


def test_a_callback_without_a_quantizer_says_so(tmp_path):
    module = Module()
    module.configure_optimizers = lambda: torch.optim.SGD(module.parameters())
    with pytest.raises(qadmm.QadmmError, match="needs one ADMMQuantizer"):
        fit(module, tmp_path)


def _both_trainers_on_two_ranks(folder):
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0", TORCHELASTIC_RUN_ID="test", GROUP_RANK="0")
    results = []
    for resume in (None, "step=6.ckpt"):
        module = Module(dist.get_rank())
        fit(module, folder / "lightning", resume, devices=2, strategy="ddp", max_steps=STEPS, max_epochs=-1)
        results.append(snapshot(module.network))
    ranks.assert_identical(results + ranks.everyones(results[0]))
    results = []
    for resume in (None, "checkpoint-6"):
        model = Scored(dist.get_rank())
        results.append(ranks.codes_and_scales(run_trainer(model, folder / "trainer", resume)))
    ranks.assert_identical(results + ranks.everyones(results[0]))
    _lora_on_two_ranks(folder / "lora")
    examples.run("with_accelerate", folder)  # last, since it ends the process group


def _lora_on_two_ranks(folder):
    """Each rank calibrates on its own share of the data."""
    torch.manual_seed(0)
    peft, base = import_module("peft"), language_model(intermediate_size=32)
    model = peft.get_peft_model(base, peft.LoraConfig(target_modules=["v_proj"]))
    data = [{"input_ids": row, "labels": row} for row in torch.randint(96, (32, 8))]
    settings = {"max_steps": 4, "use_cpu": True, "disable_tqdm": True, "ddp_find_unused_parameters": False}
    trainer = transformers.Trainer(model, transformers.TrainingArguments(folder, **settings), train_dataset=data)
    quantizing = import_module("qadmm.integrations.transformers").quantize_trainer(trainer, {"*_proj": "int3"})
    trainer.train()
    trainer.save_model()
    ranks.assert_identical(ranks.everyones(ranks.codes_and_scales(quantizing.weights)))


def test_the_trainers_under_ddp(tmp_path):
    ranks.run(2, _both_trainers_on_two_ranks, tmp_path)
    examples.assert_binary_and_trained(tmp_path)


def test_the_examples_in_the_guide(tmp_path, monkeypatch):
    """They leave the model and the data to the reader."""
    monkeypatch.chdir(tmp_path)
    snippets = [code for language, code in blocks("docs/guide/stacks.md") if language == "python"]

    def follow(number, file="model.safetensors", **names):
        exec(snippets[number], names := names | {"qadmm": qadmm, "torch": torch})
        saved = qadmm.load(copy.deepcopy(names.get("model") or names["module"]), file, packed=True)
        return {layer.grid for layer in qadmm.packed_layers(saved).values()}

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(8, 2)

        def training_step(self, batch):
            return self.layer(batch).square().mean()

        validation_step = training_step

    model, loader = nn.Linear(8, 2), DataLoader(torch.randn(4, 8), 4)
    given = {"model": model, "validate": lambda _: 1, "best": 0, "steps": STEPS}
    accelerator = accelerate.Accelerator(cpu=True)
    assert follow(0, **given, optimizer=torch.optim.Adam(model.parameters()), accelerator=accelerator) == {"binary"}
    assert follow(3, "best.safetensors", **given, optimizer=quantizer(model)) == {"binary"}

    stack = SimpleNamespace(LightningModule=Module, Trainer=partial(lightning.Trainer, accelerator="cpu", logger=False))
    assert follow(1, lightning=stack, train_loader=loader, validation_loader=loader) == {"binary"}

    data = [{"input_ids": row, "labels": row} for row in torch.randint(32, (8, 4))]
    given = {"Trainer": transformers.Trainer, "arguments": transformers.TrainingArguments(max_steps=4, use_cpu=True)}
    assert follow(2, "packed/packed.safetensors", **given, model=language_model("llama"), data=data) == {"int4"}
