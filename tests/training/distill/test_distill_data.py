"""Held-out batches are never trained on, whatever form the batches have."""

import itertools

import pytest
import torch
from torch.utils.data import DataLoader, SubsetRandomSampler

from qadmm.training.distill import data

EXAMPLES = torch.arange(200.0)


class Shuffling:
    def __iter__(self):
        return iter(EXAMPLES[torch.randperm(200)].split(10))


FORMS = {
    "list": lambda: list(EXAMPLES.split(10)),
    "generator": lambda: iter(EXAMPLES.split(10)),
    "loader": lambda: DataLoader(EXAMPLES, 10, shuffle=True),
    "subset": lambda: DataLoader(torch.arange(300.0), 10, sampler=SubsetRandomSampler(range(200))),
    "other": Shuffling,
}


def seen(batches, count):
    return torch.cat(list(itertools.islice(batches, count))).tolist()


@pytest.mark.parametrize("form", FORMS)
def test_the_two_parts_share_nothing_and_lose_nothing(form):
    split = data.split(FORMS[form](), None)
    held_out, calibration = set(seen(split.held_out, 9)), set(seen(split.calibration(), 99))
    assert len(held_out) == 20 and set(seen(split.training(), 70)) == set(range(200)) - held_out == calibration


@pytest.mark.parametrize("form", ["list", "generator"])
@pytest.mark.parametrize("first", [5, 18, 41])
def test_a_later_start_continues_the_same_order(form, first):
    whole, later = (data.split(FORMS[form](), None).training(step) for step in (0, first))
    assert seen(later, 30) == seen(whole, first + 30)[10 * first :]


def test_a_loader_shuffles_in_each_pass_and_sets_the_same_examples_aside():
    first, second = (data.split(FORMS["loader"](), None) for _ in range(2))
    assert seen(first.held_out, 9) == seen(second.held_out, 9)
    assert seen(first.one_pass(0), 99) != seen(first.one_pass(1), 99)


def test_given_held_out_batches_leave_all_others_for_training():
    assert sorted(seen(data.split(Shuffling(), [EXAMPLES]).training(20), 20)) == list(range(200))


def test_an_iterator_is_kept_only_up_to_a_limit(monkeypatch):
    monkeypatch.setattr(data, "_MOST_KEPT_BYTES", 4 * 50)
    training = data.split(iter(EXAMPLES.split(1)), [EXAMPLES]).training()
    with pytest.warns(UserWarning, match="only the first 50 were kept"):
        assert seen(training, 300) == [*range(200), *range(50), *range(50)]


def test_calibration_takes_what_it_has_room_for():
    images, tokens = torch.zeros(()).expand(64, 3, 224, 224), torch.zeros(4, 2048, dtype=torch.long)
    assert [len(data.split([one] * 99, None).calibration()) for one in (images, tokens, EXAMPLES)] == [2, 8, 32]


def test_a_single_batch_serves_twice_with_a_warning():
    with pytest.warns(UserWarning, match="only one batch"):
        split = data.split([EXAMPLES], None)
    assert seen(split.held_out, 9) == seen(split.training(), 1)
