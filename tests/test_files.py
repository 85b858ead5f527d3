import errno
import os
from dataclasses import replace

import pytest
import torch

from qadmm import QadmmError
from qadmm.errors import is_out_of_memory
from qadmm.files import StateFormat

FORMAT = StateFormat("test", 2, "a test state")


@pytest.mark.parametrize("kind", [FORMAT, replace(FORMAT, tag=None)])
def test_a_state_comes_back_unless_it_is_newer_or_of_another_kind(kind, tmp_path):
    kind.write(path := tmp_path / "new" / "state.pt", {"step": 3, "values": torch.arange(5)})
    stored = replace(kind, version=3).read(path)
    assert (stored["version"], stored["step"], stored["values"].tolist()) == (2, 3, [0, 1, 2, 3, 4])
    with pytest.raises(QadmmError, match="Upgrade qadmm"):
        replace(kind, version=1).read(path)
    with pytest.raises(QadmmError, match="is not a test state"):
        replace(kind, tag="other").read(path)


def test_a_flipped_bit_a_cut_and_a_pickled_function_are_refused(tmp_path):
    FORMAT.write(path := tmp_path / "state.pt", {"values": torch.full((64,), 65, dtype=torch.uint8)})
    whole = path.read_bytes()
    FORMAT.write(path, {"function": os.getcwd})
    for data in (whole.replace(b"A" * 64, b"A" * 63 + b"C"), whole[:-30], b"", path.read_bytes()):
        path.write_bytes(data)
        with pytest.raises(QadmmError, match="is damaged"):
            FORMAT.read(path)


def test_a_full_disk_is_an_os_error_and_keeps_the_older_state(tmp_path, monkeypatch):
    def fail(*_):
        try:
            raise OSError(errno.ENOSPC, "No space left on device")
        except OSError as error:
            raise RuntimeError("unexpected pos") from error

    FORMAT.write(path := tmp_path / "state.pt", {"step": 1})
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="No space left") as caught:
        FORMAT.write(path, {"step": 2})
    assert caught.value.errno == errno.ENOSPC
    assert FORMAT.read(path)["step"] == 1
    assert list(tmp_path.iterdir()) == [path]


def test_a_failed_allocation_is_told_from_other_errors():
    with pytest.raises(RuntimeError) as allocation:
        torch.empty(1 << 60, dtype=torch.uint8)
    with pytest.raises(RuntimeError) as shapes:
        torch.ones(2) @ torch.ones(3)
    assert is_out_of_memory(allocation.value) and is_out_of_memory(torch.OutOfMemoryError())
    assert not is_out_of_memory(shapes.value)
