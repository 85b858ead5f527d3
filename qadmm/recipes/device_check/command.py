"""Runs the checks, and prints a line for each."""

import os
import warnings
from collections.abc import Callable
from functools import partial

import torch

from qadmm.recipes.device_check import checks
from qadmm.recipes.device_check.checks import Setting
from qadmm.recipes.hardware import Hardware, open_hardware
from qadmm.recipes.terminal import say

_GRIDS: dict[str, Setting] = {
    "binary": {"grid": "binary"},
    "ternary": {"grid": "ternary"},
    "int4 in groups": {"grid": "int4", "group_size": 64},
}
_OTHERS: dict[str, Setting] = {
    "int3-zp, adaptive penalty": {"grid": "int3-zp", "penalty": "wohlberg"},
    "q4_0": {"grid": {"2": "q4_0"}},
    "compact state": {"grid": "ternary", "compact_state": True},
    **{method: {"grid": "int4", "method": method} for method in ("admm-q", "pgd", "binary-connect")},
}


def run(device_name: str, quick: bool) -> bool:
    """Return whether all checks passed. One that fails does not stop the others."""
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # cuBLAS is deterministic only with this
    with open_hardware(device_name, "float32") as hardware:
        device = hardware.device
        label = torch.cuda.get_device_name(device) if device.type == "cuda" else str(device)
        say(f"{label}, torch {torch.__version__}, {hardware.world} process{'es' * (hardware.world > 1)}")
        passed = [_report(name, check) for name, check in _checks(hardware, quick).items()]
    say(f"{sum(passed)} of {len(passed)} checks passed.")
    return all(passed)


def _checks(hardware: Hardware, quick: bool) -> dict[str, Callable[[], str]]:
    device, width = hardware.device, 128 if quick else 512 if hardware.device.type == "cpu" else 1024
    fused = {} if quick else {f"{name}, fused": setting | {"fused": True} for name, setting in _GRIDS.items()}
    found: dict[str, Callable[[], str]] = {}
    for name, setting in (_GRIDS | _OTHERS | fused).items():
        found[f"Training, {name}"] = partial(checks.training, device, setting)
    for name, setting in (_GRIDS | fused).items():
        found[f"Step time, {name}"] = partial(checks.step_time, device, setting, width)
    found["Training in bfloat16"] = partial(checks.half_precision, device)
    found["Calibration"] = partial(checks.calibration, device)
    found["Distillation"] = partial(checks.distillation, device)
    found["Deterministic algorithms"] = partial(checks.deterministic, device)
    for name, setting in _GRIDS.items():
        found[f"Packed inference, {name}"] = partial(checks.packed_inference, device, setting, 4 * width)
    for wrapper in ("DDP", "FSDP2") if hardware.world > 1 else ():
        found[wrapper] = partial(checks.data_parallel, device, wrapper)
    return found


def _report(name: str, check: Callable[[], str]) -> bool:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "fused=True needs a compiler")
        try:
            verdict, details = "ok", check()
        except UserWarning as warning:
            verdict, details = "skipped", str(warning)
        except Exception as error:  # the point is to report whatever this device does
            verdict, details = "FAILED", f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    say(f"{verdict:<8}{name:<40}{details}")
    return verdict != "FAILED"
