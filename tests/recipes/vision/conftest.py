import pytest


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing takes longer than a small run."""
    monkeypatch.setattr("qadmm.recipes.vision.report._plot", lambda *_: None)
