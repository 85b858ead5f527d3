import os
import re
from importlib import metadata
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["HF_HUB_OFFLINE"] = "1"  # from_pretrained would look for kernels on the hub
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime would report its use over the network
torch.set_num_threads(1)  # the tests run in parallel

_DEV_TOOLS = "hatchling", "mypy", "types-tqdm"  # no other extra brings these
_MISSING_IMPORT = re.compile("could not import|is not installed|pip install")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    if "QADMM_DATA" not in os.environ:
        pytest.skip("QADMM_DATA is unset, so the real data sets are not available")
    return Path(os.environ["QADMM_DATA"])


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _refuse_missing_import((yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _refuse_missing_import((yield))


def _refuse_missing_import(report):
    """The dev extra brings all that the tests import, so with it a skip for an import would hide a broken one."""
    reason = report.longrepr[2] if report.skipped and isinstance(report.longrepr, tuple) else ""
    if _MISSING_IMPORT.search(reason) and _has_dev_extra():
        report.outcome, report.longrepr = "failed", f"{reason}\nWith the dev extra installed, this may not be skipped."
    return report


def _has_dev_extra():
    return all(any(metadata.distributions(name=name)) for name in _DEV_TOOLS)
