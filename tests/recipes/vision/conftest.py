import pytest

from qadmm.recipes.progress import Checkpoint
from tests.commands import error


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than a small run."""
    monkeypatch.setattr("qadmm.recipes.vision.report._plot", lambda *_: None)


@pytest.fixture
def interrupt(monkeypatch):
    """Runs a command into the folder `o`, and stops it after its first epoch of quantized training."""
    save = Checkpoint.save

    def save_and_stop(state, path):
        save(state, path)
        if state.step and state.phase == "quantized training":
            raise OSError("stopped")

    def interrupt(*command):
        with monkeypatch.context() as patch:
            patch.setattr(Checkpoint, "save", save_and_stop)
            assert "stopped" in error(*command, "--out", "o")

    return interrupt
