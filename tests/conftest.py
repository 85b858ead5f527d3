import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

os.environ["HF_HUB_OFFLINE"] = "1"  # from_pretrained would look for kernels on the hub
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # onnxruntime would report its use over the network
torch.set_num_threads(1)  # the tests run in parallel


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def data_dir():
    if "QADMM_DATA" not in os.environ:
        pytest.skip("QADMM_DATA is unset, so the real data sets are not available")
    return Path(os.environ["QADMM_DATA"])
