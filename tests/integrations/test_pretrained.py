"""Folders in qadmm's format, through from_pretrained and save_pretrained."""

import copy
import json
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from transformers import AutoModelForCausalLM
from transformers.quantizers import auto

import qadmm
from qadmm.integrations.pretrained import save_packed
from tests.pretrained import TOKENS, language_model, logits, rounded


@pytest.fixture
def folder(tmp_path):
    model = language_model(tie_word_embeddings=True)
    save_packed(model, rounded(model, "int4", 32), tmp_path / "first")
    return tmp_path / "first"


@pytest.mark.parametrize("family", ["llama", "gemma3_text", "gpt2", "mixtral"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_it_opens_packed_and_saves_again(family, dtype, tmp_path):
    model = language_model(family).to(dtype)
    weights = rounded(model, "ternary", 32)
    save_packed(model, weights, tmp_path / "first")
    opened, info = AutoModelForCausalLM.from_pretrained(tmp_path / "first", output_loading_info=True)
    assert not any(info.values())
    copy.deepcopy(opened).save_pretrained(tmp_path / "second")
    for one in (opened, AutoModelForCausalLM.from_pretrained(tmp_path / "second")):
        assert set(qadmm.packed_layers(one)) == set(weights)
        assert one.dtype == dtype and not one.training
        assert all(torch.equal(one.state_dict()[name], value) for name, value in model.state_dict().items())
        assert (logits(one) - logits(model)).norm() < 0.05 * logits(model).norm()  # the kernels round to bfloat16
    assert opened.generate(TOKENS[:1], max_new_tokens=2, min_new_tokens=2).shape == (1, 14)


def test_activation_ranges_survive_saving_twice(tmp_path):
    model = language_model()
    weights = qadmm.calibrate(model, [TOKENS], "int8", activations="int4", quick=True, progress=False)
    save_packed(model, weights, tmp_path / "first")
    AutoModelForCausalLM.from_pretrained(tmp_path / "first").save_pretrained(tmp_path / "second")
    opened = AutoModelForCausalLM.from_pretrained(tmp_path / "second")
    assert len(weights.activations) == 8 and qadmm.activations.installed(opened) == weights.activations


def test_no_float_weight_is_allocated(folder):
    sizes = []

    class Allocations(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if type(result) is torch.Tensor and result.is_floating_point() and not result.is_meta:
                sizes.append(result.shape)
            return result

    with Allocations():
        opened = AutoModelForCausalLM.from_pretrained(folder, device_map="cpu")
    assert sizes and (96, 64) not in sizes
    assert opened.lm_head.weight is opened.model.embed_tokens.weight


def test_without_the_plug_in_it_fails_and_says_why(folder, monkeypatch):
    AutoModelForCausalLM.from_pretrained(folder).save_pretrained(folder.parent / "second")
    monkeypatch.delitem(auto.AUTO_QUANTIZATION_CONFIG_MAPPING, "qadmm")
    monkeypatch.delitem(auto.AUTO_QUANTIZER_MAPPING, "qadmm")
    for path in (folder, folder.parent / "second"):
        with pytest.raises(ValueError, match=r"Run `import qadmm`"):
            AutoModelForCausalLM.from_pretrained(path)


def test_importing_qadmm_is_enough(folder):
    program = f"import qadmm, transformers as t; print(t.LlamaForCausalLM.from_pretrained('{folder}').lm_head.weight)"
    assert b"PackedWeight" in subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout


def test_refusals(folder):
    with pytest.raises(qadmm.QadmmError, match="one device"):
        AutoModelForCausalLM.from_pretrained(folder, device_map={"model": "cpu", "lm_head": "disk"})
    with pytest.raises(qadmm.QadmmError, match="another architecture"):
        AutoModelForCausalLM.from_pretrained(folder, num_hidden_layers=2)
    with pytest.raises(qadmm.QadmmError, match="variant"):
        AutoModelForCausalLM.from_pretrained(folder).save_pretrained(folder, variant="small")
    config = json.loads((folder / "config.json").read_text())
    config["quantization_config"]["version"] = 2
    (folder / "config.json").write_text(json.dumps(config))
    with pytest.raises(qadmm.QadmmError, match="Upgrade qadmm"):
        AutoModelForCausalLM.from_pretrained(folder)


def test_a_released_folder_opens():
    released = Path(__file__).parent.parent / "released"
    wanted = safetensors.torch.load_file(released / "folder-v1-expected.safetensors")["logits"]
    given = logits(AutoModelForCausalLM.from_pretrained(released / "folder-v1"))[:1, -2:]
    assert (given - wanted).norm() < 0.05 * wanted.norm()
