import re

import pytest
import torch

import qadmm
from qadmm import QadmmError
from qadmm.formats.gguf import is_mix, mix_grids, mix_size, plan_file, read_header, smallest_size, template_for
from qadmm.formats.gguf.mixes import mix_types
from tests.formats.gguf import converted, mixed, tiny


@pytest.mark.parametrize("shape", mixed.SHAPES)
def test_each_mix_has_the_types_that_llama_quantize_gives(shape):
    template = mixed.template(shape)
    floats = {slot.name: slot.float_type for slot in template.slots}
    for mix, real in mixed.recorded()[shape].items():
        assert {name: kind for name, kind in mix_types(template, mix.upper()).items() if kind != floats[name]} == {
            name: kind for name, kind in real.items() if kind != "f16"
        }, mix


def test_names_of_mixes():
    assert [is_mix(name) for name in ("Q4_K_M", "iq2_m", "q4_k", "IQ2_S", None)] == [True, True, False, False, False]
    template = mixed.template("recurrent")
    assert mix_grids(template, "Q4_K") == mix_grids(template, "q4_k_m")
    assert mix_grids(template, "q4_k_m")["model.layers.0.linear_attn.out_proj.weight"] == "q5_0"
    with pytest.raises(QadmmError, match="Did you mean 'q4_k_m'"):
        mix_size(template, "Q4KM")


def test_a_mix_leaves_rows_that_no_block_divides_float():
    model = tiny.model(layers=1, intermediate_size=48, vocab_size=264)
    weights = tiny.rounded(model, mix_grids(template_for(model, converted.tokenizer()), "Q4_K_M"))
    assert len(weights) == 8 and "model.layers.0.mlp.down_proj.weight" not in weights


@pytest.fixture(scope="module")
def gpt2():
    model = tiny.model("GPT2", width=64, layers=2, n_inner=256, vocab_size=264, bos_token_id=1, eos_token_id=2)
    return model, list(torch.randint(264, (2, 2, 48))), template_for(model, converted.tokenizer())


def test_a_planned_file_has_the_bytes_of_the_mix_or_slightly_fewer(gpt2, tmp_path):
    model, batches, template = gpt2
    grid = plan_file(model, batches, template, "Q3_K_M", {"*.h.0.attn.c_proj": None, "*.wpe": None}, progress=False)
    assert "transformer.h.0.attn.c_proj.weight" not in grid and grid.trials
    copy = tiny.model("GPT2", width=64, layers=2, n_inner=256, vocab_size=264, bos_token_id=1, eos_token_id=2)
    qadmm.export_gguf(copy, tiny.rounded(copy, grid), None, path := tmp_path / "model.gguf", template=template)
    assert 0.98 * mix_size(template, "q3_k_m") <= path.stat().st_size == grid.nbytes <= mix_size(template, "q3_k_m")
    assert len({entry.type_name for entry in read_header(path).tensors.values()}) > 3


def test_a_size_that_is_too_small_is_refused_with_the_smallest(gpt2):
    model, batches, template = gpt2
    with pytest.raises(QadmmError, match="cannot be reached") as caught:
        plan_file(model, batches, template, 1000)
    least = int(re.search(r"has ([\d,]+)\.", str(caught.value))[1].replace(",", ""))
    grid = plan_file(model, batches[:1], template, least, progress=False, check=False)
    assert least == smallest_size(template) == grid.nbytes == template.size(grid)
    assert "q2_0" not in grid.values()
