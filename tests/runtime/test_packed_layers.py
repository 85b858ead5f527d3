"""Packed models against the finalized float models that they were saved from."""

import copy
import io
import pickle

import pytest
import torch
import torchvision
from torch import nn
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import qadmm
from qadmm import Codebook, Lattice, QadmmError
from qadmm.recipes.networks import CifarResNet, mlp
from qadmm.runtime import packed_layers
from tests.deployment import MODES, Call, error, finalized, gpt2, pair, paths

NF2 = Codebook([-1.0, -0.3, 0.0, 0.6])


def small():
    return mlp([48], inputs=40)


@pytest.mark.parametrize(
    ("grid", "group_size", "expected"),
    [
        *[(grid, None, "int4") for grid in ("sign", "binary", "ternary", "int2", "int3-zp", "int4", Lattice(0.05))],
        *[(grid, None, "int8") for grid in ("int5", "int8", "int8-zp", Lattice(0.004))],
        ("int4-zp", 24, "int4"),
        ("int6-zp", 24, "int8"),
    ],
)
@pytest.mark.parametrize("mode", MODES)
def test_linear_layers_run_on_the_kernel_that_is_reported(path, dequantized, grid, group_size, expected, mode):
    model, packed = pair(small, path, grid, group_size)
    x = torch.randn(9, 40)
    with mode():
        assert error(packed(x), model(x)) < 0.01
    assert paths(packed) == [expected] * 2
    assert not dequantized


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"grid": NF2}, "codebook"),
        ({"grid": Lattice(1e-5)}, "more than 8 bits"),
        ({"group_size": 4}, "groups of fewer"),
        ({"exact": True}, "exact"),
    ],
)
def test_report_says_why_a_layer_dequantizes(path, options, reason):
    _, packed = pair(lambda: nn.Sequential(nn.Linear(32, 8), nn.Conv1d(8, 8, 3)), path, **options)
    assert paths(packed) == ["dequantize"] * 2
    assert reason in packed_layers(packed)["0.weight"].reason


@pytest.mark.parametrize("options", [{"grid": "int3-zp", "exact": True}, {"grid": NF2}])
def test_large_layer_without_a_kernel_is_dequantized_in_pieces(path, dequantized, options):
    model, packed = pair(lambda: nn.Linear(1100, 1000), path, group_size=300, **options)
    x = torch.randn(2, 3, 1100)
    assert error(packed(x), model(x)) < 1e-6
    assert not dequantized


def test_memory_is_low_bit(path):
    model, packed = pair(lambda: nn.Linear(1024, 256), path)
    storages = [part.untyped_storage() for part in packed.weight.parts.values()]
    held = sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())
    assert packed_layers(packed)["weight"].nbytes == held < model.weight.nbytes / 7.5
    _, packed = pair(lambda: nn.Conv2d(128, 8, 3), path, "binary")
    assert packed.weight.nbytes == 8 * (128 * 9 // 8 + 4)


def encoder(batch_first=True):
    return nn.TransformerEncoder(nn.TransformerEncoderLayer(32, 4, 48, batch_first=batch_first), 2, None, batch_first)


PADDING = torch.arange(6) >= torch.tensor([[6], [4], [1]])
ATTENTION = {
    "encoder": (encoder, lambda model, x: model(x)),
    "padded encoder": (encoder, lambda model, x: model(x, src_key_padding_mask=PADDING)),
    "sequence first": (lambda: encoder(False), lambda model, x: model(x)),
    "self-attention": (lambda: nn.MultiheadAttention(32, 4, batch_first=True), lambda model, x: model(x, x, x)[0]),
    "decoder": (lambda: nn.TransformerDecoderLayer(32, 4, 48, batch_first=True), lambda model, x: model(x, x[:, :4])),
}


@pytest.mark.filterwarnings("ignore:.*nested tensors")
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("name", ATTENTION)
def test_attention_runs_on_kernels(path, dequantized, name, mode):
    build, call = ATTENTION[name]
    model, packed = pair(build, path)
    model.requires_grad_(False)  # as a packed model is; attention's choice of path depends on it
    x = torch.randn(3, 6, 32)
    with mode():
        assert error(call(packed, x), call(model, x)) < 0.01
        assert not dequantized
    exact = qadmm.load(build(), path, packed=True, exact=True).eval()
    with mode():
        assert error(call(exact, x), call(model, x)) < 1e-5


MODELS = {
    "resnet": (lambda: CifarResNet(8), (2, 3, 32, 32)),
    "shufflenet": (lambda: torchvision.models.shufflenet_v2_x0_5(num_classes=7), (2, 3, 32, 32)),
    "vit": (lambda: randomized(torchvision.models.VisionTransformer(16, 8, 1, 2, 32, 64)), (2, 3, 16, 16)),
    "transposed": (lambda: nn.ConvTranspose2d(6, 4, 3, groups=2), (2, 6, 5, 5)),
    "lstm": (lambda: Call(nn.LSTM(12, 20, 2, bidirectional=True), lambda rnn, x: rnn(x)[0]), (5, 2, 12)),
    "gru cell": (lambda: nn.GRUCell(12, 20), (2, 12)),
    "weight norm": (lambda: nn.utils.parametrizations.weight_norm(nn.Linear(12, 20)), (2, 12)),
}


def randomized(model):
    nn.init.normal_(model.heads.head.weight)
    return model


@pytest.mark.parametrize("name", MODELS)
def test_models_match_in_both_modes(path, name):
    build, shape = MODELS[name]
    model, packed = pair(build, path, "int3-zp", 32)
    exact, x = qadmm.load(build(), path, packed=True, exact=True).eval(), torch.randn(shape)
    for mode in MODES:
        with mode():
            assert error(exact(x), model(x)) < 1e-5
            assert error(packed(x), model(x)) < 0.02


def test_rnn_dequantizes_once_for_a_sequence(path, dequantized):
    model, packed = pair(lambda: nn.GRU(12, 20), path)
    x = torch.randn(30, 2, 12)
    assert error(packed.double()(x.double())[0], model(x)[0]) < 1e-5
    assert len(dequantized) == 2


def test_gpt2_keeps_its_tie_and_dequantizes_no_whole_weight(path, dequantized):
    model, packed = pair(gpt2, path, "int4-zp", 16)
    tokens = torch.randint(99, (2, 7))
    assert packed.lm_head.weight is packed.transformer.wte.weight
    assert error(packed(tokens).logits, model(tokens).logits) < 0.01
    assert packed.generate(tokens, max_new_tokens=2, pad_token_id=0).shape == (2, 9)
    assert not dequantized
    with pytest.raises(IndexError):
        packed(torch.tensor([[99]]))


class FloatSizes(TorchDispatchMode):
    largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if type(result) is torch.Tensor and result.is_floating_point() and not result.is_meta:
            self.largest = max(self.largest, result.numel())
        return result


def test_meta_model_never_holds_its_float_weights(path):
    model, _ = pair(lambda: mlp([512], inputs=512), path)
    with FloatSizes() as sizes, torch.device("meta"):
        packed = qadmm.load(mlp([512], inputs=512), path, packed=True).eval()
    x = torch.randn(4, 512)
    assert error(packed(x), model(x)) < 0.01
    assert 0 < sizes.largest < 512 * 512 / 16


def test_meta_llama_gets_its_rotary_frequencies(path):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.LlamaConfig(vocab_size=50, tie_word_embeddings=True, **sizes)
    model, _ = pair(lambda: transformers.LlamaForCausalLM(config), path)
    with torch.device("meta"):
        hollow = transformers.LlamaForCausalLM(config)
    packed, tokens = qadmm.load(hollow, path, packed=True, exact=True).eval(), torch.randint(50, (2, 9))
    assert torch.equal(packed.model.rotary_emb.inv_freq, model.model.rotary_emb.inv_freq)
    assert error(packed(tokens).logits, model(tokens).logits) < 1e-5


@pytest.mark.parametrize("as_buffer", [True, False])
def test_meta_tensor_that_no_file_holds_is_named(path, as_buffer):
    pair(small, path)
    with torch.device("meta"):
        model = small()
        if as_buffer:
            model[2].register_buffer("mask", torch.ones(3), persistent=False)
        else:
            model[2].mask = torch.ones(3)
    with pytest.raises(QadmmError, match=r"2\.mask"):
        qadmm.load(model, path, packed=True)
    assert all(parameter.is_meta for parameter in model.parameters())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_other_dtypes(path, dtype):
    model, packed = pair(lambda: small().to(dtype), path)
    x = torch.randn(6, 40).to(dtype)
    assert torch.equal(packed[2].weight, model[2].weight)
    assert packed(x).dtype == dtype
    assert error(packed(x), model(x)) < 0.02
    assert paths(packed) == ["dequantize" if dtype == torch.float64 else "int4"] * 2


def test_to_keeps_weights_packed(path):
    model, packed = pair(small, path)
    x = torch.randn(6, 40)
    before = packed(x)
    assert error(packed.bfloat16()(x.bfloat16()), before) < 0.02
    assert torch.equal(packed[2].weight, model[2].weight.bfloat16())
    assert paths(packed.float().cpu().share_memory()) == ["int4"] * 2
    assert "only on the CPU" in packed_layers(packed.to("meta"))["2.weight"].reason
    assert packed(x.to("meta")).shape == (6, 10)


def test_autocast_and_compile_use_the_kernel(path, dequantized):
    model, packed = pair(small, path)
    x = torch.randn(6, 40)
    with torch.autocast("cpu"):
        assert packed(x).dtype == torch.bfloat16
        assert error(packed(x), model(x)) < 0.02
    with torch.no_grad():
        assert error(torch.compile(packed, backend="aot_eager", fullgraph=True)(x), model(x)) < 0.01
    assert not dequantized


def test_gradients_reach_the_inputs(path):
    model, packed = pair(lambda: nn.Linear(40, 24), path)
    x = torch.randn(6, 40, requires_grad=True)
    gradients = [torch.autograd.grad(layer(x).square().sum(), x)[0] for layer in (packed, model)]
    assert error(*gradients) < 0.01


def through_torch_save(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, through_torch_save, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_stay_packed(path, duplicate):
    _, packed = pair(small, path, {"2": "int2", "6": "int8-zp"})
    twin, x = duplicate(packed), torch.randn(6, 40)
    assert packed_layers(twin) == packed_layers(packed)
    assert torch.equal(twin(x), packed(x))
    assert [name for name, _ in twin.named_parameters()] == [name for name, _ in packed.named_parameters()]


def test_state_dict_loads_into_float_and_packed_models(path):
    model, packed = pair(small, path)
    _, other = pair(small, path)
    plain, untouched, x = small().eval(), copy.deepcopy(other), torch.randn(6, 40)
    before = other(x)
    plain.load_state_dict(packed.state_dict())
    other.load_state_dict(packed.state_dict())
    assert torch.equal(plain(x), model(x))
    assert torch.equal(other(x), packed(x))
    assert torch.equal(untouched(x), before)


@pytest.mark.parametrize("kept", [[], ["2.weight"]])
def test_packed_model_is_saved_again_as_the_same_bytes(path, kept):
    model = small()
    weights = finalized(model, {"2": "ternary", "6": "int5-zp"})
    qadmm.save(model, weights, path)
    before = path.read_bytes()
    qadmm.save(qadmm.load(small(), path, packed=True), {name: weights[name] for name in kept}, path)
    assert path.read_bytes() == before


def test_embedding_that_rewrites_its_weight_stays_float(path):
    model, packed = pair(lambda: nn.Embedding(20, 8, max_norm=1), path)
    assert torch.equal(packed(torch.arange(5)), model(torch.arange(5)))
    assert not packed_layers(packed)


def test_loading_again_replaces_packed_weights(path):
    _, packed = pair(small, path)
    model, _ = pair(small, path, "ternary")
    x = torch.randn(6, 40)
    assert error(qadmm.load(packed, path, packed=True)(x), model(x)) < 0.01
    assert torch.equal(qadmm.load(packed, path)(x), model(x))
    assert not packed_layers(packed)
    assert all(parameter.requires_grad for parameter in packed.parameters())


def test_whatever_watches_or_transforms_a_layer_sees_its_product(path):
    model, packed = pair(lambda: nn.Linear(40, 24), path)
    x, tangent = torch.randn(2, 6, 40)
    assert error(torch.vmap(packed)(x), model(x)) < 0.01
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(packed(forward_ad.make_dual(x, tangent))).tangent
    assert error(slope, tangent @ model.weight.T) < 0.01
    with FlopCounterMode(display=False) as counter:
        packed(x)
    assert counter.get_total_flops() == 2 * 6 * 40 * 24
    packed.bias.requires_grad_()
    assert torch.equal(torch.autograd.grad(packed(x).sum(), packed.bias)[0], torch.full((24,), 6.0))


def test_a_subclass_of_the_inputs_is_kept(path):
    class Marked(torch.Tensor):
        pass

    model, packed = pair(lambda: nn.Conv1d(4, 6, 3), path)
    x = torch.randn(2, 4, 9)
    output = packed(x.as_subclass(Marked))
    assert type(output) is Marked and torch.equal(output, model(x))


@pytest.mark.parametrize("x", [torch.ones(2, 39), torch.ones(2, 64), torch.ones(2, 40).double()])
@pytest.mark.parametrize("grid", ["int4", "int8"])
def test_wrong_inputs_raise_as_they_do_for_float_layers(path, grid, x):
    _, packed = pair(lambda: nn.Linear(40, 24), path, grid)
    with pytest.raises(RuntimeError, match=r"cannot be multiplied|same dtype"):
        packed(x)
