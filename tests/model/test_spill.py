import multiprocessing
import os
import tempfile

import torch

from qadmm.model.offloading import Spill


def die_while_spilling():
    kept = Spill().put(torch.ones(4))
    os._exit(len(kept.load()))


def test_the_files_of_a_killed_process_are_removed_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    alive, foreign = Spill().put(torch.arange(3)), tmp_path / "qadmm-spill-of-another-machine"
    foreign.mkdir()
    before = set(tmp_path.iterdir())
    (process := multiprocessing.get_context("fork").Process(target=die_while_spilling)).start()
    process.join()
    assert process.exitcode == 4 and len(set(tmp_path.iterdir()) - before) == 1
    spill = Spill()
    assert set(tmp_path.iterdir()) == before | {spill.folder}
    assert alive.load().tolist() == [0, 1, 2]
    del spill, alive
    assert list(tmp_path.iterdir()) == [foreign]
