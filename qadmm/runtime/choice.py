"""Chooses a weight's storage, by trying out the kernels that offer to run it.

Kernels round differently, so a close race between them would make a model's outputs differ from run to run. They are
therefore taken in a fixed order, and a trial only rules out one that is wrong or far slower than another: torch's int4
kernel, for one, is tens of times slower on Windows. Each shape is tried once in a process.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial

import torch
from torch._subclasses.fake_tensor import FakeTensorMode, unset_fake_temporarily
from torch.utils._python_dispatch import _disable_current_modes

from qadmm.grids import Binary, Int, Scales
from qadmm.runtime.bags import LARGEST_BIAS, BagRowStorage
from qadmm.runtime.kernels import KERNELS, Kernel, Policy, Request
from qadmm.runtime.lookup import LookupStorage
from qadmm.runtime.storage import BitStorage, Parts, PlainStorage, Storage, digit_bits, round_up
from qadmm.runtime.vectors import VectorStorage
from qadmm.weights import Layout, QuantizedWeight, Scheme

OFF_DEVICE = "the kernels run only on the CPU and on CUDA"

_SMALLEST_GROUP = 16  # below this, padding would take more memory than the codes
_SAMPLE = 1 << 22  # the most weights that a trial takes
_SMALL, _SIDE = 1 << 17, 512  # fewer weights than this are tried as a square with this side
_ROWS = {1: 2, 16: 1, 64: 1}  # the rows of inputs that are timed, and how much each counts
_REPEATS, _SECONDS = (4, 25), 0.02  # a timing is the best of so many rounds: more while they take less than this
_HOPELESS = 4  # a kernel that takes this many times as long as the best is timed no further
_MARGIN = 2.5  # a kernel loses its place in the order only to one that is this many times as fast
_TOLERANCE = 0.02  # of a kernel's relative error. Rounding causes less than 0.01, and a wrong layout about 1

_Label = tuple[type[Kernel], int]
_Product = Callable[[torch.Tensor], torch.Tensor]
_RANKINGS: dict[tuple[Request, int], list[_Label]] = {}


def pack(weight: QuantizedWeight, dtype: torch.dtype, policy: Policy, device: torch.device) -> tuple[Storage, Parts]:
    """The best storage on `device` for a weight whose values were rounded to `dtype`, and its parts there."""
    with unset_fake_temporarily() as fake_mode:
        weight = QuantizedWeight.from_codes(weight.codes.cpu(), weight.placement.map(torch.Tensor.cpu), weight.scheme)
        request = Request(weight.scheme, dtype, *weight.scheme.code_range(weight.codes), device, policy)
        with _undisturbed():
            storage = _choose(weight, request, pretending=fake_mode is not None)
        parts = storage.pack(weight)
    if isinstance(fake_mode, FakeTensorMode) and device.type != "cpu":
        parts = {name: fake_mode.from_tensor(part, static_shapes=True) for name, part in parts.items()}
    return storage, storage.deliver(parts, device)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Keep trials away from the caller's modes, which would slow them or change their results."""
    modes = _disable_current_modes(), torch._C.DisableTorchFunction()
    with modes[0], modes[1], torch._C._DisableAutocast(), torch.no_grad():
        yield


def _choose(weight: QuantizedWeight, request: Request, pretending: bool) -> Storage:
    if reason := _obstacle(request):
        return _plain(request, reason)
    offers = {label: kernel for label, kernel in _offers(request).items() if kernel.takes(weight)}
    if not offers:
        return _plain(request, _why_no_offer(request))
    # A device that is only pretended, under FakeTensorMode, cannot be tried.
    ranking = list(offers) if pretending and request.device.type != "cpu" else _ranking(weight, request)
    best = next((offers[label] for label in ranking if label in offers), None)
    return best or _plain(request, "no kernel is both right and faster on this machine")


def _obstacle(request: Request) -> str | None:
    layout = request.scheme.layout
    if request.policy.obstacle is not None:
        return request.policy.obstacle
    if request.scheme.grid.affine is None:
        return "no kernel takes a codebook"
    if layout.group < min(_SMALLEST_GROUP, layout.inputs):
        return f"groups of fewer than {_SMALLEST_GROUP} inputs"
    if request.high - request.low >= 256:
        return "codes of more than 8 bits"
    return None if any(kernel.device_type == request.device.type for kernel in KERNELS) else OFF_DEVICE


def _why_no_offer(request: Request) -> str:
    if request.policy.kernel is not None:
        return f"the {request.policy.kernel} kernel does not take this weight here"
    return f"no kernel on {request.device.type} takes this weight at its true width"


def _offers(request: Request) -> dict[_Label, Kernel]:
    """In the order of preference."""
    policy, order = request.policy, _order(request)
    return {
        (kernel, offer.bits): offer
        for kernel in sorted(KERNELS, key=lambda kernel: order.index(kernel.name))
        if kernel.device_type == request.device.type and policy.use in kernel.uses
        if policy.kernel in (None, kernel.name)
        for offer in kernel.offers(request)
    }


def _order(request: Request) -> tuple[str, ...]:
    """The kernels' names, with the one first that is usually fastest. A tie goes to FBGEMM's, which rounds nothing."""
    layout = request.scheme.layout
    gains_from_avx512 = not request.policy.lean and torch.backends.cpu.get_cpu_capability() == "AVX512"
    if request.high - request.low < 16 and (layout.group < layout.inputs or gains_from_avx512):
        return "onnxruntime", "torch", "fbgemm"
    return "onnxruntime", "fbgemm", "torch"


def _plain(request: Request, reason: str) -> PlainStorage:
    """On the CPU a digit takes 1, 2, 4 or 8 bits, which are quickest to unpack. Elsewhere it takes its true width."""
    grid, on_cpu = request.scheme.grid, request.device.type == "cpu"
    bits = digit_bits(request.low, request.high, grid.code_stride, (1, 2, 4, 8) if on_cpu else tuple(range(1, 9)))
    fields = request.scheme, request.dtype, request.low, grid.code_stride
    if grid.vector_size > 1:
        return VectorStorage(*fields, bits, reason)
    if on_cpu and bits and LookupStorage.suits(request.scheme, request.dtype, bits):
        return LookupStorage(*fields, bits, reason)
    if on_cpu and bits and grid.affine is not None and abs(request.low) <= LARGEST_BIAS and _bags_dequantize_faster():
        return BagRowStorage(*fields, bits, reason)
    return BitStorage(*fields, bits, reason)


@cache
def _bags_dequantize_faster() -> bool:
    """Whether this torch has quantized embedding bags, and they are exact and beat ordinary operators."""
    generator, runs = torch.Generator().manual_seed(0), []
    values, scales = torch.randn(128, 1024, generator=generator), Scales(torch.rand(128, 1, generator=generator))
    for grid, bits in ((Binary(), 1), (Int(8), 8), (Int(4), 4)):
        weight = QuantizedWeight.nearest(values, grid, Layout((128, 1024)), scales)
        fields = weight.scheme, torch.float32, -(2 ** (bits - 1)), grid.code_stride, bits, ""
        storages = [BagRowStorage(*fields), BitStorage(*fields)]
        runs = [partial(storage.values, storage.pack(weight), None) for storage in storages]
        try:
            if not torch.equal(runs[0](), runs[1]()):
                return False
        except (AttributeError, RuntimeError):
            return False
    bags, ordinary = _seconds(runs)
    return bags < ordinary


def _ranking(weight: QuantizedWeight, request: Request) -> list[_Label]:
    """The kernels that compute a sample of the weight rightly and are not far too slow, the best first."""
    layout = _sample_layout(request)
    request = replace(request, scheme=Scheme(weight.grid, layout))
    key = request, torch.get_num_threads()
    if key not in _RANKINGS:
        codes = _repeated(weight.layout.to_matrix(weight.codes), layout.shape)
        scales = weight.placement.map(lambda part: _repeated(part, layout.scale_shape))
        _RANKINGS[key] = _try_out(QuantizedWeight.from_codes(codes, scales, request.scheme), request)
    return _RANKINGS[key]


def _sample_layout(request: Request) -> Layout:
    """Small weights on the CPU share one sample, and so one kernel.

    Their time is mostly Python's, which a trial cannot tell apart, and which grows when layers run different code.
    """
    layout, grid = request.scheme.layout, request.scheme.grid
    channels = min(layout.channels // layout.blocks, max(1, _SAMPLE // layout.inputs))
    if request.device.type != "cpu" or (not request.policy.lean and channels * layout.inputs >= _SMALL):
        return Layout((channels, layout.inputs), 0, layout.group_size)
    group = layout.group if layout.group < layout.inputs else grid.group_size
    return Layout((_SIDE, round_up(_SIDE, group or 1)), 0, group)


def _repeated(matrix: torch.Tensor, shape: Sequence[int]) -> torch.Tensor:
    """The matrix, cut or repeated to a shape."""
    part = matrix[: shape[0], : shape[1]]
    return part.repeat(-(-shape[0] // len(part)), -(-shape[1] // part.shape[1]))[: shape[0], : shape[1]].contiguous()


def _try_out(sample: QuantizedWeight, request: Request) -> list[_Label]:
    inputs = torch.randn(max(_ROWS), sample.layout.inputs, generator=torch.Generator().manual_seed(0))
    inputs = inputs.to(request.device, torch.float32)
    plain = _product(replace(_plain(request, ""), dtype=torch.float32), sample, request.device)
    expected, products = plain(inputs[:8]), {}
    for label, kernel in _offers(request).items():
        try:
            product = _product(kernel, sample, request.device)
            if (product(inputs[:8]) - expected).norm() <= _TOLERANCE * expected.norm():
                products[label] = product
        except Exception:  # a private kernel that is missing or has changed, or any of onnxruntime's own errors
            continue
    if request.device.type != "cpu" or (request.policy.kernel is not None and len(products) < 2):
        return list(products)
    runs = dict[_Label | None, _Product](products.items())
    if request.policy.kernel is None:
        runs[None] = plain
    ranking = _in_order(runs, inputs)
    # A busy moment can spoil a timing, so a break with the order must show twice.
    return ranking if ranking[:1] == list(products)[:1] else _in_order(runs, inputs)


def _in_order(runs: dict[_Label | None, _Product], inputs: torch.Tensor) -> list[_Label]:
    """The kernels in their given order, with those moved back that are far slower than a later one.

    None stands for dequantizing, and the list ends there.
    """
    costs, ranking = dict(zip(runs, _costs(list(runs.values()), inputs), strict=True)), []
    while costs and (label := next(key for key, cost in costs.items() if cost <= _MARGIN * min(costs.values()))):
        ranking.append(label)
        del costs[label]
    return ranking


def _product(storage: Storage, weight: QuantizedWeight, device: torch.device) -> _Product:
    parts = storage.deliver(storage.pack(weight), device)
    return partial(storage.multiply, parts, channels=range(storage.channels), bias=None)


def _costs(products: Sequence[_Product], inputs: torch.Tensor) -> list[float]:
    """The weighted sum, over the numbers of rows, of each product's time divided by the best one's."""
    costs, ratios = [0.0] * len(products), [1.0] * len(products)
    for rows, share in _ROWS.items():
        running = [index for index, ratio in enumerate(ratios) if ratio < _HOPELESS]
        seconds = _seconds([partial(products[index], inputs[:rows]) for index in running])
        for index, own in zip(running, seconds, strict=True):
            ratios[index] = own / min(seconds)
        costs = [cost + share * ratio for cost, ratio in zip(costs, ratios, strict=True)]
    return costs


def _seconds(runs: Sequence[Callable[[], object]]) -> list[float]:
    """The shortest time of each run. They take turns, so that a busy moment does not fall on one alone."""
    best = [torch.inf] * len(runs)
    for done in range(_REPEATS[1]):
        if done >= _REPEATS[0] and done * sum(best) > _SECONDS:
            break
        for index, run in enumerate(runs):
            start = time.perf_counter()
            run()
            best[index] = min(best[index], time.perf_counter() - start)
    return best
