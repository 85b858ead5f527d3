import copy
from collections import UserDict
from types import SimpleNamespace

import pytest
import torch
from torch import nn

from qadmm import Inputs
from qadmm.calibration import calibrate
from tests.calibration.helpers import Custom, problems, same_codes, tiny

KEPT = torch.arange(6) < torch.tensor([[6], [2], [3], [1], [5], [4]])  # square, so that no shape tells its axes apart
ARRANGEMENTS = {
    "plain": lambda self, x, **_: self.a(x),
    "flat": lambda self, x, **_: self.a(x.flatten(0, 1)),
    "length first": lambda self, x, **_: self.a(x.transpose(0, 1)),
    "routed": lambda self, x, **_: self.a(x.flatten(0, 1)[torch.arange(36).flip(0)].tanh().atanh()),
}


@pytest.mark.parametrize("mask", [{"attention_mask": KEPT.long()}, {"key_padding_mask": ~KEPT}], ids=list)
@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
def test_padding_is_left_out(arrangement, mask):
    model, x = (
        Custom(lambda self, x, **mask: ARRANGEMENTS[arrangement](self, x + 1), a=nn.Linear(4, 4)),
        torch.rand(6, 6, 4),
    )
    [problem] = problems(model, [{"x": x.where(KEPT[..., None], torch.nan)} | mask])
    torch.testing.assert_close(problem.columns.gram[0], (x[KEPT] + 1).T @ (x[KEPT] + 1), rtol=1e-4, atol=1e-4)


LLAMA = {"intermediate_size": 24, "num_key_value_heads": 2, "tie_word_embeddings": True}


@pytest.mark.parametrize(("family", "options"), [("llama", LLAMA), ("mixtral", LLAMA | {"num_local_experts": 3})])
def test_the_ids_in_padding_change_no_code(family, options):
    model, tokens, kept = tiny(family, **options), torch.randint(32, (24, 6)), KEPT.repeat(4, 1)
    batches = [[{"input_ids": tokens.where(kept, filler), "attention_mask": kept.long()}] for filler in (3, 7)]
    assert same_codes(*(calibrate(copy.deepcopy(model), one, "int3", progress=False) for one in batches))
    counts = [problem.columns.count for problem in problems(model, batches[0], {"*.mlp": "int3"})]
    assert sum(counts) == kept.sum() * (3 if family == "llama" else 1 + 2 * 2)  # a router, and two of the experts


@pytest.mark.parametrize("target_is_padded", [False, True])
def test_each_mask_applies_to_its_own_sequence(target_is_padded):
    model = tiny("t5", "AutoModelForSeq2SeqLM", d_kv=8, d_ff=24, num_decoder_layers=1)
    source, target = torch.randint(2, 32, (2, 6, 6))
    batch = {"input_ids": source, "attention_mask": KEPT.long(), "decoder_input_ids": target}
    if target_is_padded:
        batch["decoder_attention_mask"] = (torch.arange(6) < 5).long().repeat(6, 1)
    found = problems(model, [batch], {"decoder.*.EncDecAttention": "int3"})
    targets = 30 if target_is_padded else 36
    assert [problem.columns.count for problem in found] == [targets, KEPT.sum(), KEPT.sum(), targets]  # q, k, v, o


@pytest.mark.parametrize("kind", [dict, UserDict])
def test_a_mask_inside_a_mapping_belongs_to_that_mapping(kind):
    def two_towers(self, query, document):
        query["seen"] = True
        return self.a(query["x"] + 1).sum(1) * self.b(document["x"] + 1).sum(1)

    model, x = Custom(two_towers, a=nn.Linear(4, 4), b=nn.Linear(4, 4)), torch.rand(6, 6, 4)
    masks = KEPT, KEPT.flip(0)
    query, document = (kind(x=x.where(kept[..., None], torch.nan), attention_mask=kept.long()) for kept in masks)
    for problem, kept in zip(problems(model, [Inputs(query, document=document)]), masks, strict=True):
        torch.testing.assert_close(problem.columns.gram[0], (x[kept] + 1).T @ (x[kept] + 1), rtol=1e-4, atol=1e-4)
    assert "seen" not in query


@pytest.mark.parametrize("config", [None, SimpleNamespace(image_token_id=31)])
def test_padding_is_found_in_a_model_that_counts_its_picture_tokens(config):
    def forward(self, input_ids, attention_mask):
        assert (input_ids == 31).sum() == len(input_ids)
        return self.a(self.table(input_ids))

    model = Custom(forward, a=nn.Linear(4, 4), table=nn.Embedding(32, 4), config=config)
    tokens = torch.randint(1, 31, (6, 6)).index_fill(1, torch.tensor(0), 31)
    model.forward = lambda input_ids, attention_mask: forward(model, input_ids, attention_mask)
    [problem] = problems(model, [{"input_ids": tokens, "attention_mask": KEPT.long()}], {"a": "int4"})
    assert problem.columns.count == KEPT.sum()
