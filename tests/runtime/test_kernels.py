"""Every storage against the plain product with the dequantized weight, and the choice among them."""

import gc
import os
import subprocess
import sys
import time

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

import qadmm
from qadmm import Codebook, Lattice, QadmmError
from qadmm.grids import BLOCK_NAMES, GRID_NAMES, as_grid
from qadmm.runtime import choice, packed_layers
from qadmm.runtime.bags import BagRowStorage
from qadmm.runtime.kernels import KERNEL_NAMES, BagKernel, Int4Kernel, Policy, Request, nbits, session
from qadmm.runtime.lookup import LookupStorage
from qadmm.runtime.storage import BitStorage, digit_bits
from qadmm.runtime.vectors import VectorStorage
from qadmm.weights import Layout, QuantizedWeight
from tests.deployment import error, finalized, pair

LATTICES = [Lattice(0.05), Lattice(0.004), Lattice(1e-5), Lattice(0.01, 0.1, 0.2)]
BLOCKS = [*BLOCK_NAMES, "nvfp4"]
GRIDS = [*(name for name in GRID_NAMES if name not in BLOCKS), Codebook([-1.0, -0.3, 0.0, 0.6]), *LATTICES]
ROUNDING = {"torch": 0.005, "fbgemm": 2e-6, "onnxruntime": 0.01}  # what docs/reference/deployment.md promises, at most
needs_onnxruntime = pytest.mark.skipif(not session.libraries(), reason="onnxruntime is not installed")
NAMES = [pytest.param(name, marks=needs_onnxruntime if name == "onnxruntime" else ()) for name in KERNEL_NAMES]


def storages(weight):
    """Each storage that can hold the weight on the CPU, with the rounding that it is allowed."""
    low, high = weight.scheme.code_range(weight.codes)
    fields, stride = (weight.scheme, torch.float32, low, weight.grid.code_stride), weight.grid.code_stride
    for widths in ((1, 2, 4, 8), range(1, 9)):
        yield BitStorage(*fields, digit_bits(low, high, stride, widths), ""), 2e-6
    if weight.grid.vector_size > 1:
        yield VectorStorage(*fields, None, ""), 2e-6
    if weight.grid.affine is not None and high - low < 256 and abs(low) < 1000:
        yield BagRowStorage(*fields, digit_bits(low, high, stride), ""), 2e-6
        for name in KERNEL_NAMES:
            request = Request(*fields[:2], low, high, torch.device("cpu"), Policy(None, "whole", name, lean=False))
            yield from ((kernel, ROUNDING[name]) for kernel in choice._offers(request).values())


def check_storages(grid, outputs, inputs, group_size, rows):
    generator = torch.Generator().manual_seed(inputs)
    values = torch.randn(outputs, inputs, generator=generator) / 20
    values[0] = 0
    weight = QuantizedWeight.nearest(values, as_grid(grid), Layout((outputs, inputs), 0, group_size))
    values, x = weight.dequantize(), torch.randn(rows, inputs, generator=generator)
    some, picked = range(outputs // 3, outputs - outputs // 4), torch.randint(outputs, (5,), generator=generator)
    bias = torch.randn(len(some), generator=generator) / 20
    # One output's error is about the rounding times the root of its terms' squares, and never six times that.
    spread = 6 * x.norm(dim=1, keepdim=True) * values.abs().max()
    for storage, rounding in storages(weight):
        parts = storage.pack(weight)
        assert torch.equal(storage.unpack(parts).dequantize(), values), storage
        assert torch.equal(storage.whole(parts), values), storage
        for chosen in (None, picked, slice(some.start, some.stop)):
            assert torch.equal(storage.values(parts, chosen), values if chosen is None else values[chosen]), storage
        whole, part = storage.multiply(parts, x, range(outputs), None), storage.multiply(parts, x, some, bias)
        assert ((whole - x @ values.T).abs() <= rounding * spread + 1e-7).all(), storage
        assert ((part - x @ values[some].T - bias).abs() <= rounding * spread + 1e-7).all(), storage


@settings(max_examples=100)
@given(
    grid=st.sampled_from(GRIDS),
    outputs=st.integers(1, 140),
    inputs=st.integers(1, 300),
    group_size=st.sampled_from([None, "tensor", 7, 16, 32, 48, 100, 256]),
    rows=st.sampled_from([1, 2, 5]),
)
def test_any_grid_and_shape_keeps_its_weight_and_its_product(grid, outputs, inputs, group_size, rows):
    check_storages(grid, outputs, inputs, group_size if as_grid(grid).scaled else "tensor", rows)


@pytest.mark.parametrize("grid", BLOCKS)
def test_block_grids(grid):
    check_storages(grid, 21, 256, None, 1)
    check_storages(grid, 5, as_grid(grid).block_size, None, 5)


@pytest.mark.parametrize(("outputs", "inputs", "rows"), [(1100, 70, 1), (1100, 70, 4), (6, 4500, 2)])
@pytest.mark.parametrize(("grid", "group_size"), [("int2-zp", 32), ("binary", None)])
def test_weights_of_several_tiles_or_sessions(grid, group_size, outputs, inputs, rows):
    check_storages(grid, outputs, inputs, group_size, rows)


@pytest.mark.parametrize("kernel", NAMES)
@pytest.mark.parametrize(("grid", "group_size"), [("binary", None), ("int4", 64), ("int3-zp", 32), ("int8", None)])
def test_a_named_kernel_is_taken_and_rounds_as_documented(path, dequantized, kernel, grid, group_size):
    model, packed = pair(lambda: nn.Linear(256, 96), path, grid, group_size, kernel=kernel)
    assert packed_layers(packed)["weight"].kernel == kernel
    for batch in [(), (1,), (2, 9)]:
        x = torch.randn(*batch, 256)
        assert error(packed(x), model(x)) < ROUNDING[kernel]
    assert not dequantized
    assert packed(torch.ones(0, 256)).shape == (0, 96)


@pytest.mark.parametrize("kernel", NAMES)
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_no_kernel_hides_an_input_that_is_not_finite(path, kernel, value):
    _, packed = pair(lambda: nn.Linear(64, 16), path, kernel=kernel)
    x = torch.randn(2, 64)
    x[1, 5] = value
    assert packed(x).isfinite().tolist() == [[True] * 16, [False] * 16]


@pytest.mark.parametrize("kernel", NAMES)
def test_each_kernel_is_compiled_copied_and_differentiated(path, kernel):
    model, packed = pair(lambda: nn.Sequential(nn.Conv1d(4, 4, 1), nn.Linear(64, 16)), path, kernel=kernel)
    x = torch.randn(3, 4, 64, requires_grad=True)
    twin = torch.load(_saved(packed, path), weights_only=False).share_memory()
    del packed
    gc.collect()
    assert packed_layers(twin)["1.weight"].kernel == kernel
    torch.compiler.reset()
    outputs = [layers(x) for layers in (torch.compile(twin, backend="aot_eager", fullgraph=True), model)]
    assert error(*outputs) < ROUNDING[kernel]
    assert error(*(torch.autograd.grad(output.sum(), x)[0] for output in outputs)) < 1e-5


def _saved(model, path):
    torch.save(model, path.with_suffix(".pt"))
    return path.with_suffix(".pt")


@pytest.fixture
def untimed(monkeypatch):
    """Forgets which kernels were found to be fastest."""
    monkeypatch.setattr(choice, "_RANKINGS", {})


def chosen(path):
    model, packed = pair(lambda: nn.Linear(64, 32), path)
    x = torch.randn(3, 64)
    assert error(packed(x), model(x)) < 0.01
    return packed_layers(packed)["weight"]


def spoil(monkeypatch, kernel, how):
    original = kernel.multiply

    def multiply(*arguments, **keywords):
        if how == "missing":
            raise AttributeError("no such operator")
        time.sleep(0.02 if how == "slow" else 0)
        return original(*arguments, **keywords) * (1.1 if how == "wrong" else 1)

    monkeypatch.setattr(kernel, "multiply", multiply)


@pytest.mark.parametrize("how", ["slow", "wrong", "missing"])
def test_a_kernel_that_is_slow_wrong_or_missing_is_passed_over(path, monkeypatch, untimed, how):
    chosen(path)
    choice._RANKINGS.clear()
    spoil(monkeypatch, BagKernel, how)
    assert chosen(path).kernel != "fbgemm"
    choice._RANKINGS.clear()
    spoil(monkeypatch, Int4Kernel, how)
    assert chosen(path).reason == "no kernel is both right and faster on this machine"


@pytest.mark.parametrize(
    ("timings", "kernel"),
    [
        ([[2, 1, 1]], "fbgemm"),
        ([[1, 2, 2]], "fbgemm"),
        ([[9, 1, 1], [1, 1, 1]], "fbgemm"),
        ([[9, 2, 1], [9, 2, 1]], "torch"),
        ([[9, 9, 1], [9, 9, 1]], None),
    ],
)
def test_only_a_wide_and_repeated_gap_changes_the_choice(path, monkeypatch, untimed, timings, kernel):
    """The costs are those of FBGEMM's kernel, torch's and dequantizing."""
    left = iter(timings)
    monkeypatch.setattr(choice, "_costs", lambda *_: next(left))
    assert chosen(path).kernel == kernel


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_a_small_convolution_is_looked_up_exactly(grid):
    for shape, group_size in (((5, 3, 3, 3), None), ((4, 8, 2), "tensor")):
        layout = Layout(shape, 0, group_size if as_grid(grid).scaled else "tensor")
        weight = QuantizedWeight.nearest(torch.randn(shape) / 20, as_grid(grid), layout)
        storage, parts = choice.pack(weight, torch.float32, Policy("not a linear layer"), torch.device("cpu"))
        assert isinstance(storage, LookupStorage) == (storage.bits is not None)
        assert torch.equal(storage.unpack(parts).codes, weight.codes)
        assert torch.equal(storage.whole(parts), weight.dequantize())
        whole = torch.func.grad(lambda x: (x * storage.whole(parts)).sum())(torch.ones(shape))  # noqa: B023
        assert torch.equal(whole, weight.dequantize())


def test_a_shape_is_timed_once_and_leaves_the_random_state_alone(path, monkeypatch, untimed):
    model, trials, original = nn.Sequential(*(nn.Linear(32, 32) for _ in range(3))), [], choice._try_out
    monkeypatch.setattr(choice, "_try_out", lambda *arguments: trials.append(1) or original(*arguments))
    qadmm.save(model, finalized(model), path)
    state = torch.get_rng_state()
    qadmm.load(model, path, packed=True)
    assert len(trials) == 1 and torch.equal(torch.get_rng_state(), state)


@needs_onnxruntime
@pytest.mark.parametrize(
    ("bits", "lean", "offered"), [(2, True, []), (2, False, [2, 4]), (4, False, [4]), (8, False, [8])]
)
def test_onnxruntime_is_offered_only_in_a_large_model(bits, lean, offered):
    weight = QuantizedWeight.nearest(torch.ones(512, 256), as_grid(f"int{bits}"), Layout((512, 256)))
    request = Request(weight.scheme, torch.float32, *weight.grid.code_range, torch.device("cpu"), Policy(lean=lean))
    assert [kernel.bits for kernel in nbits.NBitsKernel.offers(request)] == offered


@needs_onnxruntime
def test_onnxruntime_is_kept_from_weights_that_it_could_not_give_back(path):
    model = nn.Sequential(nn.Embedding(32, 32), nn.Linear(32, 32), nn.Linear(32, 32), nn.Linear(32, 32))
    model[1].weight = model[0].weight
    model[2].weight.data[3] *= 1e-33
    qadmm.save(model, finalized(model, "binary"), path)
    layers = packed_layers(qadmm.load(model, path, packed=True, kernel="onnxruntime"))
    assert [layer.kernel for layer in layers.values()] == [None, None, "onnxruntime"]


@needs_onnxruntime
def test_onnxruntime_shares_many_rows_among_threads(path, monkeypatch):
    _, packed = pair(lambda: nn.Linear(64, 16), path, kernel="onnxruntime")
    x = torch.randn(7, 64)
    alone, pools = packed(x), session._helpers.cache_info()
    monkeypatch.setattr(session, "_PRODUCTS_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert error(packed(x), alone) < 1e-6
    assert session._helpers.cache_info() != pools


@needs_onnxruntime
def test_onnxruntime_counts_its_memory_and_frees_it(path):
    _, packed = pair(lambda: nn.Linear(512, 64), path, "int4", 64, kernel="onnxruntime")
    assert packed.weight.nbytes == 64 * 512 // 2 + 12 * 64 * 8 + 8
    _, by_channel = pair(lambda: nn.Linear(512, 64), path, "int4", kernel="onnxruntime")
    assert by_channel.weight.nbytes == 64 * 512 // 2 + 12 * 64 * 2 + 4 * 64 + 8
    key = int(packed.weight.parts["codes"])
    del packed
    gc.collect()
    assert key not in nbits._SLABS


@pytest.mark.parametrize(
    ("options", "message"),
    [({"packed": True, "kernel": "onnx"}, "Did you mean 'onnxruntime'"), ({"kernel": "torch"}, "needs packed=True")],
)
def test_a_wrong_kernel_is_refused(path, options, message):
    with pytest.raises(QadmmError, match=message):
        qadmm.load(nn.Linear(4, 4), path, **options)


def test_a_pickle_is_laid_out_anew_for_another_cpu_without_onnxruntime(path):
    model, packed = pair(lambda: nn.Linear(70, 100), path, kernel="torch")
    script = (
        "import sys; sys.modules['onnxruntime'] = None; import torch, qadmm; state, plain = torch.load(sys.argv[1]);"
        "weight = state['weight']; assert weight.packing.name == 'torch' and torch.equal(weight, plain);"
        "assert torch.allclose(torch.eye(70) @ weight.T, plain.T);"
        "assert not qadmm.runtime.kernels.session.libraries()"
    )
    file, environment = _saved((packed.state_dict(), model.weight), path), {"ATEN_CPU_CAPABILITY": "default"}
    subprocess.run([sys.executable, "-c", script, file], env=os.environ | environment, check=True)


def test_misaligned_inputs_do_not_crash_the_int8_kernel(path):
    model, packed = pair(lambda: nn.Linear(32, 5).bfloat16(), path, "int8", kernel="torch")
    x = torch.randn(65).bfloat16()[1:].view(2, 32)
    assert error(packed(x), model(x)) < 0.02


@pytest.mark.parametrize("kernel", NAMES)
def test_zero_points_stay_accurate_on_inputs_with_a_mean(path, kernel):
    layer = nn.Linear(2048, 16)
    layer.weight.data[:, 0] = 0.06  # an outlier moves the zero point far from 0
    qadmm.save(layer, finalized(layer, "int8-zp"), path)
    x = torch.rand(8, 2048)
    assert error(qadmm.load(nn.Linear(2048, 16), path, packed=True, kernel=kernel)(x), layer(x)) < ROUNDING[kernel]
