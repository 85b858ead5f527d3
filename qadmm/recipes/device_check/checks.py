"""Each check returns what it measured, and raises if the result is wrong."""

import copy
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from qadmm.calibration import calibrate
from qadmm.distributed import assign
from qadmm.recipes.device_check.counting import count_calls
from qadmm.runtime import packed_layers
from qadmm.runtime.saving import load, save
from qadmm.training.distill import distill
from qadmm.training.quantizer import ADMMQuantizer

Setting = dict[str, Any]
"""Arguments of ADMMQuantizer."""

_STEPS, _ROUND, _CPU = 24, 8, torch.device("cpu")


class CheckFailedError(Exception):
    pass


def training(device: torch.device, setting: Setting) -> str:
    """The same gradients give the CPU's weights, a resumed run is exact, and no step waits for the device."""
    model, optimizer = _wrapped(device, setting)
    _push(model, optimizer, range(9))
    saved = copy.deepcopy((model.state_dict(), optimizer.state_dict()))
    _push(model, optimizer, range(9, _STEPS), forbid_waiting=not setting.get("fused"))
    resumed = _wrapped(device, setting)
    resumed[0].load_state_dict(saved[0])
    resumed[1].load_state_dict(saved[1])
    _push(*resumed, range(9, _STEPS))
    _require(all(map(torch.equal, model.parameters(), resumed[0].parameters())), "a resumed run differs")
    return _compare_with_cpu(optimizer, setting)


def half_precision(device: torch.device) -> str:
    model, optimizer = _wrapped(device, {"grid": "ternary"}, torch.bfloat16)
    _push(model, optimizer, range(_STEPS))
    return _compare_with_cpu(optimizer, {"grid": "ternary"}, torch.bfloat16)


def data_parallel(device: torch.device, wrapper: str) -> str:
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model = _network().to(device)
    mesh = init_device_mesh(device.type, (torch.distributed.get_world_size(),))
    wrapped: Any = fully_shard(model, mesh=mesh) if wrapper == "FSDP2" else nn.parallel.DistributedDataParallel(model)
    optimizer = ADMMQuantizer(wrapped, torch.optim.SGD(model.parameters(), 0.01), "int4", _STEPS, group_size=16)
    _push(model, optimizer, range(_STEPS))
    return _compare_with_cpu(optimizer, {"grid": "int4", "group_size": 16})


def step_time(device: torch.device, setting: Setting, width: int) -> str:
    """72 layers of three shapes, as in a transformer of 12 blocks."""
    shapes = [(width, width)] * 48 + [(width, 2 * width), (2 * width, width)] * 12
    model = nn.ModuleList(nn.Linear(inputs, outputs, device=device) for inputs, outputs in shapes)
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    base = torch.optim.Adam(model.parameters(), 1e-5, fused=True)
    plain = _seconds(device, base.step)
    optimizer = ADMMQuantizer(model, base, total_steps=10_000, synchronize=False, **setting)
    seconds = _seconds(device, optimizer.step)
    calls = "" if setting.get("fused") else f", {count_calls(optimizer.step, _ROUND):.0f} calls"
    return f"{1e3 * seconds:.1f} ms, {seconds / plain:.1f} times fused Adam's{calls}"


def calibration(device: torch.device) -> str:
    """The output's error is below rounding's, and near that of a calibration on the CPU."""
    batches, start = list(torch.randn(8, 32, 4, 6, 6, generator=_generator(0))), time.perf_counter()
    ours = _output_error(device, batches, lambda model: calibrate(model, batches, "int3", progress=False))
    seconds = time.perf_counter() - start
    on_cpu = _output_error(_CPU, batches, lambda model: calibrate(model, batches, "int3", progress=False))
    rounded = _output_error(_CPU, batches, lambda model: _quantizer(model, {"grid": "int3"}).finalize())
    _require(
        ours < min(rounded, 1.3 * on_cpu), f"an error of {ours:.3f}; the CPU has {on_cpu:.3f}, rounding {rounded:.3f}"
    )
    return f"{ours / rounded:.2f} of rounding's error, in {seconds:.1f} s"


def distillation(device: torch.device) -> str:
    """Training against the float model improves on a calibration from too few inputs."""
    batches, start = list(torch.randn(16, 32, 4, 6, 6, generator=_generator(0))), time.perf_counter()
    weights = distill(_network().to(device), batches, "int2", steps=40, calibration=[batches[0][:2]], progress=False)
    _require(weights.improved, f"the distance rose from {weights.start_distance:.3g} to {weights.end_distance:.3g}")
    ratio = weights.end_distance / weights.start_distance
    return f"{ratio:.2f} of its first distance, in {time.perf_counter() - start:.1f} s"


def deterministic(device: torch.device) -> str:
    was_on = torch.are_deterministic_algorithms_enabled()
    torch.use_deterministic_algorithms(True)
    try:
        calibration(device)
        return training(device, {"grid": "int4", "group_size": "tensor"})
    finally:
        torch.use_deterministic_algorithms(was_on)


@torch.no_grad()
def packed_inference(device: torch.device, setting: Setting, width: int) -> str:
    model, inputs = nn.Linear(width, width, device=device), torch.randn(1, width, device=device)
    with tempfile.TemporaryDirectory() as folder:
        save(model, _quantizer(model, setting).finalize(), path := Path(folder, "model.safetensors"))
        packed = load(nn.Linear(width, width, device=device), path, packed=True)
    error = ((packed(inputs) - model(inputs)).norm() / model(inputs).norm()).item()
    _require(error < 0.03, f"the outputs differ by {error:.1%}")
    speed = _seconds(device, lambda: model(inputs)) / _seconds(device, lambda: packed(inputs))
    return f"{speed:.1f} times float32's speed at batch 1, by {packed_layers(packed)['weight'].path}"


def _network() -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        first = nn.Sequential(nn.Conv2d(4, 8, 3), nn.BatchNorm2d(8), nn.ReLU())
        return nn.Sequential(first, nn.Flatten(), nn.Linear(128, 64), nn.ReLU(), nn.Linear(64, 10))


def _quantizer(model: nn.Module, setting: Setting) -> ADMMQuantizer:
    base = torch.optim.SGD(model.parameters(), 0.01)
    return ADMMQuantizer(model, base, total_steps=_STEPS, synchronize=False, **setting)


def _wrapped(
    device: torch.device, setting: Setting, dtype: torch.dtype = torch.float32
) -> tuple[nn.Module, ADMMQuantizer]:
    model = _network().to(device, dtype)
    return model, _quantizer(model, setting)


def _generator(seed: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed)


def _push(model: nn.Module, optimizer: ADMMQuantizer, steps: range, forbid_waiting: bool = False) -> None:
    """Step with random gradients. Those of a loss would differ between devices, and the runs would drift apart."""
    for step in steps:
        generator = _generator(step)
        for parameter in model.parameters():
            parameter.grad = torch.empty_like(parameter)
            assign(parameter.grad, torch.randn(parameter.shape, generator=generator).to(parameter.device))
        with _no_waiting(forbid_waiting and next(model.parameters()).is_cuda):
            optimizer.step()


@contextmanager
def _no_waiting(enabled: bool) -> Iterator[None]:
    if enabled:
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        if enabled:
            torch.cuda.set_sync_debug_mode("default")


def _compare_with_cpu(optimizer: ADMMQuantizer, setting: Setting, dtype: torch.dtype = torch.float32) -> str:
    reference = _wrapped(_CPU, setting | {"fused": False}, dtype)
    _push(*reference, range(_STEPS))
    pairs = list(zip(optimizer.finalize().values(), reference[1].finalize().values(), strict=True))
    agreement = (
        torch.cat([(ours.codes.cpu() == theirs.codes).flatten() for ours, theirs in pairs]).float().mean().item()
    )
    _require(agreement > 0.97, f"only {agreement:.1%} of the codes are the CPU's")
    return f"{agreement:.1%} of the codes are the CPU's"


def _output_error(device: torch.device, batches: list[Tensor], quantize: Callable[[nn.Module], object]) -> float:
    model, inputs = _network().to(device).eval(), torch.cat(batches).to(device)
    expected = model(inputs).detach()
    quantize(model)
    return ((model(inputs) - expected).norm() / expected.norm()).item()


def _seconds(device: torch.device, action: Callable[[], object]) -> float:
    """The median over some rounds. The first, which makes state and compiles, is left out."""
    times = []
    for _ in range(4):
        start = time.perf_counter()
        for _ in range(_ROUND):
            action()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append((time.perf_counter() - start) / _ROUND)
    return statistics.median(times[1:])


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise CheckFailedError(fault)
