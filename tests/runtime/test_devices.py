"""Packed weights off the CPU. There is no GPU here: fake tensors check shapes and devices, and a stand-in values."""

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from qadmm.grids import as_grid
from qadmm.runtime import PackedWeight
from qadmm.runtime.kernels import CudaInt4Kernel, Policy, Request, cuda
from qadmm.weights import Layout, QuantizedWeight
from tests.deployment import error, pair


@pytest.fixture(autouse=True)
def _capable_gpu(monkeypatch):
    monkeypatch.setattr(cuda, "_has_kernel", lambda device: True)


class Operators(TorchDispatchMode):
    """The operators that reach ordinary tensors."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if any(issubclass(kind, PackedWeight) for kind in types):
            return NotImplemented
        self.seen.append(func.overloadpacket.__name__)
        return func(*args, **(kwargs or {}))


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="fake CUDA tensors need a CUDA build of torch")
@pytest.mark.parametrize(
    ("grid", "bits", "kernel"),
    [("binary", 1, False), ("ternary", 2, False), ("int3", 3, False), ("int4", 4, True), ("int6-zp", 6, False)],
)
def test_on_cuda_a_weight_keeps_its_width_and_4_bits_run_on_the_kernel(path, grid, bits, kernel):
    _, packed = pair(lambda: nn.Linear(256, 48, bias=False), path, grid, 64)
    with FakeTensorMode(allow_non_fake_inputs=True):
        weight, x = packed.weight.to("cuda:0"), torch.empty(5, 256, device="cuda:0")
        assert weight.parts["codes"].nbytes == 256 * 48 * bits // 8
        assert {part.device for part in weight.parts.values()} == {x.device}
        with Operators() as operators:
            product = nn.functional.linear(x, weight)
        assert (product.shape, product.device) == ((5, 48), x.device)
        assert ("multiply" in operators.seen) == kernel == (weight.why_dequantized is None)
        if kernel:  # torch's own checks of the kernel's arguments
            assert weight.packing.multiply(weight.parts, x, range(48), None).shape == (5, 48)


def stand_in_for_the_kernel(monkeypatch):
    """The contract of the two operators, from torch's int4mm.cu: the even input is the high nibble."""

    def convert(pairs, inner_tiles):
        assert pairs.dtype == torch.uint8 and len(pairs) % 8 == 0 and 2 * pairs.shape[1] % (16 * inner_tiles) == 0
        return pairs.view(len(pairs) // 8, -1)

    def multiply(x, data, span, table):
        assert x.dtype == table.dtype == torch.bfloat16 and x.is_contiguous() and table.is_contiguous()
        pairs = data.view(8 * len(data), -1)
        nibbles = torch.stack([pairs >> 4, pairs & 15], 2).flatten(1).T.float()
        scale, offset = table.float().repeat_interleave(span, 0).unbind(2)
        return (x.float() @ ((nibbles - 8) * scale + offset)).bfloat16()

    monkeypatch.setattr(torch, "_convert_weight_to_int4pack", convert)
    monkeypatch.setattr(torch, "_weight_int4pack_mm", multiply)


@pytest.mark.parametrize(
    ("grid", "inputs", "group_size"), [("int4", 90, None), ("int4-zp", 1100, 64), ("q4_1", 64, 32)]
)
def test_the_cuda_kernel_is_given_what_its_contract_asks(monkeypatch, grid, inputs, group_size):
    stand_in_for_the_kernel(monkeypatch)
    weight = QuantizedWeight.nearest(torch.randn(70, inputs), as_grid(grid), Layout((70, inputs), 0, group_size))
    request = Request(weight.scheme, torch.float32, *weight.grid.code_range, torch.device("cuda"), Policy())
    (kernel,), x = CudaInt4Kernel.offers(request), torch.randn(3, inputs)
    parts = kernel.deliver(kernel.pack(weight), torch.device("cpu"))
    assert torch.equal(kernel.unpack(parts).codes, weight.codes)
    for channels in (range(70), range(20, 50)):
        assert error(kernel.multiply(parts, x, channels, None), x @ weight.dequantize()[channels].T) < 0.01
