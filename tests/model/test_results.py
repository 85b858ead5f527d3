import copy
import pickle

import pytest
from torch import nn

from qadmm import QuantizedWeight
from qadmm.model import model_weights, select


@pytest.fixture
def weights():
    model = nn.Sequential(nn.Embedding(10, 10), *(nn.Linear(10, size, bias=False) for size in (20, 30, 40, 10)))
    model[4].weight = model[0].weight
    targets = select(model, {"*": "int4", "2": "int8", "3": None})
    nearest = {target.name: QuantizedWeight.nearest(target.parameter, target.grid, target.layout) for target in targets}
    return model_weights(model, nearest, trained=["1.weight"], rounded=["0.weight"])


def test_the_summary_shows_each_share(weights):
    assert weights.shares() == {"trained": 0.2, "calibrated": 0.3, "rounded": 0.1, "float": 0.4}
    assert [" ".join(line.split()) for line in str(weights).splitlines()] == [
        "3 quantized tensors at 9.20 bits a weight, scales included",
        "trained 20.0% 200 int4",
        "calibrated 30.0% 300 int8",
        "rounded 10.0% 100 int4: 0.weight",
        "float 40.0% 400 3.weight",
    ]


def test_a_weight_that_is_taken_out_counts_as_float(weights):
    del weights["1.weight"]
    assert weights.shares() == {"trained": 0, "calibrated": 0.3, "rounded": 0.1, "float": 0.6}


def test_copies_keep_the_summary(weights):
    for other in (weights.copy(), copy.deepcopy(weights), pickle.loads(pickle.dumps(weights))):
        assert str(other) == str(weights)


def test_without_the_sizes_nothing_is_said_of_float(weights):
    del weights.sizes
    assert "float" not in str(weights)
