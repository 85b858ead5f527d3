"""QAT with LoRA in a plain loop."""

import copy
import gc
import io

import peft
import pytest
import torch
from torch import nn

import qadmm
from qadmm.training.lora import merged
from qadmm.training.lora.run import SCALE_TRAVEL
from tests.commands import RELEASED
from tests.networks import assert_same
from tests.pretrained import TOKENS, language_model

STEPS = 8
INPUTS = torch.randint(12, (16, 6), generator=torch.Generator().manual_seed(0))


class Network(nn.Module):
    """It has each kind of layer that LoRA merges into, and a head."""

    def __init__(self):
        super().__init__()
        self.table, self.conv = nn.Embedding(12, 16), nn.Conv1d(16, 16, 3, padding=1)
        self.first, self.plain, self.head = nn.Linear(16, 32), nn.Linear(32, 8), nn.Linear(8, 3)

    def forward(self, tokens):
        return self.head(self.plain(self.first(self.conv(self.table(tokens).mT).mT).tanh()))


def adapted(**changes):
    torch.manual_seed(0)
    config = {"r": 4, "target_modules": ["table", "conv", "first"], "modules_to_save": ["head"]} | changes
    return peft.get_peft_model(Network(), peft.LoraConfig(**config))


def quantizer(model, grid="int2", steps=STEPS, lr=0.03, **options):
    base = torch.optim.Adam([one for one in model.parameters() if one.requires_grad], lr)
    return qadmm.ADMMQuantizer(model, base, grid, steps, **{"float_share": 0.5} | options)


def loss(model):
    return nn.functional.cross_entropy(model(INPUTS).mT, INPUTS % 3)


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        loss(model).backward()
        optimizer.step()


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        ("binary", {}),
        ("int3-zp", {"group_size": 5, "calibration": [INPUTS]}),
        ({"*": "int8", "base_model.model.first": None, "*lora_*": None}, {"group_size": "tensor"}),
        ({"*": "int4", "plain": "q4_1"}, {"activations": "int8-dynamic", "calibration": [INPUTS]}),
    ],
)
def test_the_merged_model_is_the_trained_one_and_is_on_the_grid(grid, options, tmp_path):
    model = adapted()
    keys, before = list(model.state_dict()), loss(model)
    optimizer = quantizer(model, grid, **options)
    assert isinstance(optimizer, qadmm.ADMMQuantizer) and list(model.state_dict()) == keys
    train(model, optimizer, STEPS)
    trained, weights = model(INPUTS), optimizer.finalize()
    assert loss(model) < before and {"table.weight", "conv.weight"} <= set(weights.trained)
    assert list(model.merge_and_unload().state_dict()) == list(Network().state_dict())
    qadmm.save(model, weights, tmp_path / "file")
    exact = {} if "first.weight" not in weights else {"rtol": 0, "atol": 0}
    torch.testing.assert_close(qadmm.load(Network(), tmp_path / "file")(INPUTS), trained, **exact)


def test_the_gradients_are_those_of_a_plain_straight_through_estimator():
    model, plain = adapted(lora_alpha=6), Network()
    optimizer = quantizer(model, "int3", group_size=8, float_share=0)
    train(model, optimizer, 2)
    with optimizer.quantized():
        plain.load_state_dict(model.get_base_model().state_dict())
    optimizer.zero_grad()
    loss(model).backward()
    loss(plain).backward()
    for name in ("table", "conv", "first"):
        layer, weight = getattr(model, name), getattr(plain, name).weight
        factors = [one for key, one in layer.named_parameters() if "default" in key]
        layer.scaling["default"] = 1.5
        expected = torch.autograd.grad(layer.get_delta_weight("default"), factors, weight.grad)
        torch.testing.assert_close([one.grad for one in factors], list(expected))
    by_group = (weight.grad * weight).unflatten(1, (-1, 8)).sum(2)
    torch.testing.assert_close(layer.lora_scale_change.grad, merged.PLAIN_GAIN * by_group)


def test_a_warm_up_without_a_scheduler_does_not_inflate_the_scales_steps():
    def gain(first_factor):
        optimizer = quantizer(model := adapted(), steps=16, float_share=1 / 16)
        for group in optimizer.param_groups:
            group["lr"] *= first_factor
        train(model, optimizer, 1)
        return optimizer.state_dict()["qadmm_lora"]["gains"]["first.weight"]

    assert gain(1e-4) == pytest.approx(gain(1), rel=0.1)


@pytest.mark.parametrize("rate", [1e-5, 1e-2])
@pytest.mark.parametrize("warms_up", [False, True])
def test_the_scales_step_does_not_depend_on_the_adapters_rate(rate, warms_up):
    """Adam's first step is its rate, whatever the gradient."""
    model = adapted()
    base = torch.optim.Adam([one for one in model.parameters() if one.requires_grad], rate, eps=1e-20)
    if warms_up:
        torch.optim.lr_scheduler.LambdaLR(base, lambda step: 0.0)
    optimizer = qadmm.ADMMQuantizer(model, base, "int3", 16, float_share=0)
    with optimizer.quantized() as weights:
        before = weights["first.weight"].scales
    base.param_groups[0]["lr"] = rate
    train(model, optimizer, 1)
    moved = (optimizer.finalize()["first.weight"].scales / before).log().abs()
    assert float(moved.median()) == pytest.approx(SCALE_TRAVEL / 2 / 4, rel=0.01)


def test_the_adapters_change_codes_where_scales_alone_cannot_learn(monkeypatch):
    def run():
        model = adapted(modules_to_save=None)
        train(model, optimizer := quantizer(model, steps=40, float_share=0), 40)
        return loss(model), optimizer.diagnostics().flip_rate

    with_codes, flips = run()
    monkeypatch.setattr(merged, "CODE_GAIN", 0)
    scales_alone, no_flips = run()
    assert with_codes < 0.7 * scales_alone and flips > no_flips == 0


def stored(model, optimizer):
    torch.save(
        [peft.get_peft_model_state_dict(model, save_embedding_layers=False), optimizer.state_dict()],
        file := io.BytesIO(),
    )
    return io.BytesIO(file.getvalue())


def resumed(file, order=1, **options):
    model, (adapters, state) = adapted(), torch.load(file, weights_only=True)
    optimizer = quantizer(model, **options)
    for load in [lambda: peft.set_peft_model_state_dict(model, adapters), lambda: optimizer.load_state_dict(state)][
        ::order
    ]:
        load()
    return model, optimizer


@pytest.mark.parametrize(("stop", "order"), [(2, 1), (4, 1), (6, 1), (6, -1)])
def test_the_adapters_and_the_state_resume_exactly_and_quantized_disturbs_nothing(stop, order):
    model, options = adapted(), {"calibration": [INPUTS], "grid": {"*": "int2", "conv": None}}
    train(model, optimizer := quantizer(model, **options), stop)
    again, second = resumed(stored(model, optimizer), order, **options)
    with optimizer.quantized() as weights:
        assert len(model.first.weight[0].unique()) <= 4 and weights["first.weight"].dequantize().equal(
            model.first.weight
        )
    for pair in ((model, optimizer), (again, second)):
        train(*pair, STEPS - stop)
        pair[1].finalize()
    assert_same(again, model.state_dict())


def test_the_released_state_opens():
    expected = torch.load(RELEASED / "lora-v1.pt", weights_only=True)
    model = adapted()
    optimizer = quantizer(model, "int3-zp", group_size=8)
    model.load_state_dict(expected["model"])
    optimizer.load_state_dict(expected["optimizer"])
    torch.testing.assert_close(model(INPUTS), expected["output"])
    train(model, optimizer, 1)


def test_the_best_state_dict_from_quantized_can_be_the_result(tmp_path):
    model = adapted()
    train(model, optimizer := quantizer(model), 5)
    with optimizer.quantized():
        best, output = copy.deepcopy(model.state_dict()), model(INPUTS)
    train(model, optimizer, 3)
    optimizer.finalize()
    model.load_state_dict(best)
    qadmm.save(model, optimizer.finalize(), tmp_path / "file")
    torch.testing.assert_close(qadmm.load(Network(), tmp_path / "file")(INPUTS), output)


def test_a_bfloat16_model_trains_in_under_five_bytes_a_weight():
    def live():
        gc.collect()
        tensors = (
            one
            for one in gc.get_objects()
            if type(one) in (torch.Tensor, nn.Parameter) and one.layout == torch.strided and one.is_cpu
        )
        return {one.untyped_storage()._cdata: one.untyped_storage().nbytes() for one in tensors}

    before, base = live(), nn.Sequential(nn.Linear(512, 512, dtype=torch.bfloat16))
    model = peft.get_peft_model(base, peft.LoraConfig(r=8, target_modules=["0"]))
    optimizer = quantizer(model, "int4", 2, group_size=64)
    for _ in range(2):
        model(torch.ones(1, 512, dtype=torch.bfloat16)).sum().backward()
        optimizer.step()
    assert 2.5 < sum(size for key, size in live().items() if key not in before) / 512**2 < 3.5


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_a_language_model_with_activation_checkpointing(family):
    gradients = []
    for checkpoints in (False, True):
        torch.manual_seed(0)
        base = language_model(family, **dict.fromkeys(["attn_pdrop", "embd_pdrop", "resid_pdrop"], 0))
        if checkpoints:
            base.activation_checkpointing_enable()
        model = peft.get_peft_model(base, peft.LoraConfig(target_modules="all-linear", fan_in_fan_out=family == "gpt2"))
        quantizer(model.train(), "q4_0", float_share=0)
        model(input_ids=TOKENS, labels=TOKENS).loss.backward()
        gradients.append([one.grad for name, one in model.named_parameters() if "lora_B" in name or "change" in name])
    assert all(one.any() for one in gradients[0])
    torch.testing.assert_close(*gradients)
    with model.disable_adapter(), pytest.raises(qadmm.QadmmError, match="cannot be disabled"):
        model(input_ids=TOKENS)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("config", "named"),
    [
        (peft.LoraConfig(use_dora=True), "use_dora"),
        (peft.LoraConfig(lora_bias=True), "lora_bias"),
        (peft.LoraConfig(inference_mode=True), "frozen"),
        (peft.LoraConfig(target_modules=["embed_tokens"]), "tied"),
        (peft.IA3Config(), "IA3"),
        (peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2), "PROMPT_TUNING"),
    ],
)
def test_other_kinds_of_peft_are_refused_by_name(config, named):
    model = peft.get_peft_model(language_model(tie_word_embeddings=True), config)
    with pytest.raises(qadmm.QadmmError, match=named):
        qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters()), "int4", STEPS)


def test_bad_settings_fail_before_any_training():
    for options, message in [({"method": "pgd"}, "no use for method"), ({"calibration": [INPUTS.float()]}, "batch 0")]:
        with pytest.raises(qadmm.QadmmError, match=message):
            quantizer(adapted(), **options)
    with pytest.raises(qadmm.QadmmError, match="other weights or grids"):
        quantizer(adapted(), "int3").load_state_dict(quantizer(adapted()).state_dict())
