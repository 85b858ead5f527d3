"""torch's operators on a packed weight against a float one: equal results, or a refusal to write."""

import inspect
import io
import warnings

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn import functional
from torch.utils._pytree import tree_map_only

from qadmm import QadmmError
from qadmm.runtime.base import ReadOnly
from tests.deployment import MODES, error, gpt2, pair

# These describe or change the tensor as an object, or give memory without defined values.
NOT_ABOUT_VALUES = {"data_ptr", "const_data_ptr", "storage", "untyped_storage", "storage_type", "share_memory_"}
NOT_ABOUT_VALUES |= {"requires_grad_", "detach_", "is_shared", "is_inference", "is_set_to", "is_same_size", "backward"}
NOT_ABOUT_VALUES |= {"empty_like", "new", "new_empty", "new_empty_strided", "resize", "resize_as", "module_load"}
NOT_ABOUT_VALUES |= {"cuda", "xpu", "ipu", "mtia", "pin_memory", "numpy", "is_pinned", "dim_order", "type"}
FORMS = [
    lambda w, other: (w,),
    lambda w, other: (w, 1),
    lambda w, other: (w, other),
    lambda w, other: (other, w),
    lambda w, other: (w, 0, 1),
    lambda w, other: (other, other, w),
    lambda w, other: (w, 0, torch.tensor([2, 0])),
    lambda w, other: ([w, other],),
    lambda w, other: (w, (2, 8)),
]


def functions():
    """Each public method of a tensor, and each function of torch that has a method's name or is for layers."""
    methods = {name for name in dir(torch.Tensor) if callable(getattr(torch.Tensor, name)) and name[0] != "_"}
    for name in sorted(methods - NOT_ABOUT_VALUES):
        yield name, lambda first, *rest, name=name: getattr(first, name)(*rest)
    for module in (functional, torch.linalg, torch.special, torch.fft):
        for name in sorted(set(dir(module)) - methods):
            function = getattr(module, name)
            if inspect.isroutine(function) and name[0] != "_" and "torch_function" not in name and "_ex" not in name:
                yield f"{module.__name__}.{name}", function
    yield from ((name, getattr(torch, name)) for name in ("cat", "stack", "block_diag", "tensordot", "cdist"))


def _parameters(function):
    return inspect.signature(function).parameters if inspect.isfunction(function) else ()


def outcome(function, arguments):
    torch.default_generator.manual_seed(0)
    return tree_map_only(ReadOnly, lambda view: view.dequantize(), function(*arguments))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_every_function_agrees_with_float_or_refuses_to_write(path, mode):
    model, packed = pair(lambda: nn.Linear(4, 4), path, "int8", exact=True)
    values, other, agreed, refused = model.weight.detach(), torch.rand(4, 4), 0, 0
    with warnings.catch_warnings(action="ignore"), mode():
        for name, function in functions():
            for form in FORMS:
                plain = values.clone()
                try:
                    expected = outcome(function, form(plain, other.clone()))
                except Exception:  # these arguments do not suit the function
                    continue
                try:
                    actual = outcome(function, form(packed.weight, other.clone()))
                except (QadmmError, TypeError, RuntimeError) as refusal:
                    writes = name.endswith("_") or "inplace" in str(_parameters(function))
                    assert writes, f"{name}: {refusal}"
                    refused += 1
                    continue
                assert torch.equal(plain, values), f"{name} wrote to the float weight only"
                if isinstance(expected, torch.Tensor) and expected.layout != torch.strided:
                    actual, expected = actual.to_dense(), expected.to_dense()
                if "Tensor" in type(expected).__name__ or isinstance(expected, tuple | int | float):
                    torch.testing.assert_close(actual, expected, equal_nan=True, msg=name)
                    agreed += 1
    assert agreed > 500 and refused > 150
    assert torch.equal(packed.weight, values)


@pytest.mark.parametrize("mode", MODES)
def test_a_weight_standardised_convolution(path, mode):
    class Standardised(nn.Conv2d):
        def forward(self, x):
            rows = functional.batch_norm(self.weight.reshape(1, 8, -1), None, None, training=True, momentum=0.0)
            return functional.conv2d(x, rows.reshape_as(self.weight), self.bias)

    model, packed = pair(lambda: Standardised(3, 8, 3), path)
    x = torch.randn(2, 3, 8, 8)
    with mode():
        assert error(packed(x), model(x)) < 1e-6


@pytest.mark.parametrize(
    "read",
    [
        lambda w: w.T.contiguous(),
        lambda w: w[3:9, ::2] + 1,
        lambda w: w[torch.tensor([[-1, 3]])],
        lambda w: w.as_strided((5, 5), (39, 2), 77),
        lambda w: w.view(torch.int32)[2:],
        lambda w: torch.tensor(w.detach().view(torch.uint8).numpy()),
        lambda w: torch.view_as_complex(w.view(24, 20, 2)).imag,
        lambda w: w.flatten()[7],
        lambda w: w.clone().mul_(2),
        lambda w: torch.cat(w.chunk(3), 1),
        lambda w: torch.ones(2, 24) @ w,
        lambda w: torch.ones(2, 20) @ w[:, 20:].T,
        lambda w: w @ w.T,
        lambda w: torch.tensor(w.detach().numpy()),
        lambda w: torch.tensor(w.tolist()),
        lambda w: torch.tensor(float(f"{w[1].max():.4f}") + float(f"{w[1, 2]:.4f}")),
    ],
)
def test_weight_reads_like_a_tensor(path, read):
    model, packed = pair(lambda: nn.Linear(40, 24), path)
    for mode in MODES:
        with mode():
            assert error(read(packed.weight), read(model.weight)) < 1e-6


def train(weight):
    weight.requires_grad_().grad = torch.ones(24, 40)
    torch.optim.Adam([weight], fused=True).step()


@pytest.mark.parametrize(
    "write",
    [
        nn.init.zeros_,
        train,
        lambda w: w.data.mul_(2),
        lambda w: w[0].zero_(),
        lambda w: w.copy_(torch.ones(24, 40)),
        lambda w: setattr(w, "data", torch.ones(24, 40)),
        lambda w: w.__setitem__(w > 0, 0.0),
        lambda w: w.view(torch.int32)[0].zero_(),
        lambda w: torch.add(w, 1, out=w),
        lambda w: torch._foreach_mul_([w], 2),
        lambda w: nn.utils.vector_to_parameters(torch.ones(960), [w]),
        lambda w: np.copyto(w.numpy(), 0),
        lambda w: np.asarray(w).fill(0),
    ],
)
def test_writes_are_refused(path, write):
    model, packed = pair(lambda: nn.Linear(40, 24), path)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode(), pytest.raises(ValueError, match="read-only"):
            write(packed.weight)
    assert torch.equal(packed.weight, model.weight)


def test_a_float_parameter_that_was_given_packed_data_raises_instead_of_crashing(path):
    model, packed = pair(lambda: nn.Linear(40, 24), path)
    with pytest.raises(RuntimeError, match="no float values in memory"):
        model.weight.data = packed.weight.data
        model.weight.sum()


@pytest.mark.parametrize(
    "use",
    [
        lambda model, folder: model.save_pretrained(folder),
        lambda model, folder: safetensors.torch.save_model(model, folder / "m"),
        lambda model, folder: safetensors.torch.save_file({"head": model.lm_head.weight}, folder / "m"),
        lambda model, folder: safetensors.torch.save({"head": model.lm_head.weight}),
        lambda model, folder: np.from_dlpack(model.lm_head.weight),
        lambda model, folder: model.lm_head.weight.untyped_storage().fill_(0),
    ],
)
def test_code_that_needs_float_memory_is_told_the_way_on(path, tmp_path, use):
    _, packed = pair(gpt2, path)
    with pytest.raises(QadmmError, match=r"qadmm\.save"):
        use(packed, tmp_path)
    torch.save(packed.state_dict(), io.BytesIO())
