"""Every way to multiply by a weight is recognised, gives torch's own result, and is calibrated."""

import copy
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils._pytree import tree_leaves

from qadmm.calibration import calibrate
from qadmm.calibration.capture.watching import Watcher
from qadmm.model import select
from qadmm.model.substituting import Inventory, Variant
from tests.calibration.helpers import Custom, correlated, error_against_rounding, mlp, outputs, problems


def check_unchanged_by_watching(model, x):
    with torch.no_grad():
        expected = model.eval()(x)
        with Watcher(Variant(Inventory(model, select(model, "int4")))):
            found = model(x)
    torch.testing.assert_close(tree_leaves(found), tree_leaves(expected), rtol=1e-4, atol=1e-4)


SCALES = torch.linspace(0.2, 3, 24)
MATRIX = {
    "x @ w": lambda x, w: x @ w,
    "w @ x": lambda x, w: (w @ x.mT).view(-1),
    "w.T @ x": lambda x, w: torch.mm(w.T, x.flatten(0, 1).T),
    "addmm": lambda x, w: torch.addmm(x[0, 0], x.flatten(0, 1), w.t(), beta=2, alpha=0.5),
    "einsum": lambda x, w: torch.einsum("...i,oi->o...", x, w),
    "implicit einsum": lambda x, w: torch.einsum("oi,abi", [w, x]),
    "heads": lambda x, w: torch.einsum("bti,hdi->bhtd", x, w.view(2, 12, 24)),
    "tensordot": lambda x, w: torch.tensordot(x, w, ([2], [1])),
    "inner": torch.inner,
    "aten": torch.ops.aten.linear.default,
    "keywords": lambda x, w: F.linear(input=x, weight=w),
    "cast": lambda x, w: F.linear(x.double(), w.double()),
    "copy": lambda x, w: x @ w.t().contiguous(),
    "data": lambda x, w: F.linear(x, w.data),
    "scaled": lambda x, w: F.linear(x, 0.3 * w / 2),
    "scaled columns": lambda x, w: F.linear(x, w * SCALES),
    "chunks": lambda x, w: torch.mul(*(F.linear(x, half) for half in w.chunk(2))),
    "convolution": lambda x, w: F.conv1d(x.mT, w.unsqueeze(2)),
}


@pytest.mark.parametrize("way", MATRIX)
def test_a_matrix_however_it_is_multiplied(way):
    model, x = Custom(lambda self, x: MATRIX[way](x, self.a.weight), a=nn.Linear(24, 24)), correlated(10, 30, 24)
    check_unchanged_by_watching(model, x)
    assert error_against_rounding(model, [x]) < 0.5


def test_a_copy_that_the_model_writes_to_keeps_what_was_written():
    model = Custom(lambda self, x: F.linear(x, self.a.weight.clone().mul_(3)), a=nn.Linear(24, 24), b=nn.Linear(24, 4))
    model = nn.Sequential(model, model.b)
    x = torch.randn(500, 24)
    calibrate(model, [x], {"0.a": "int8"}, progress=False)
    [problem] = problems(model, [x], {"0.a": "int8", "0.b": "int8"})
    torch.testing.assert_close(problem.columns.gram[0], (hidden := model[0](x).detach()).T @ hidden, rtol=0.05, atol=9)


def loop(x, stack):
    return torch.stack([F.linear(rows, stack[torch.tensor(index)]) for index, rows in enumerate(x)])


def grouped(x, stack):
    return torch._grouped_mm(x.flatten(0, 1), stack.mT, offs=torch.arange(1, 4, dtype=torch.int32) * x.shape[1])


STACK = {
    "loop": loop,
    "bmm": lambda x, stack: torch.bmm(x, stack.transpose(1, 2)),
    "einsum": lambda x, stack: torch.einsum("eti,eoi->to", x, stack),
    "grouped": grouped,
}


class Experts(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.num_experts, self.up_proj = function, 3, nn.Parameter(torch.randn(3, 32, 16))

    def forward(self, x):
        return self.function(x, self.up_proj)


@pytest.mark.parametrize("group_size", [None, "tensor"])
@pytest.mark.parametrize("way", STACK)
def test_each_expert_of_a_stack_is_solved_on_its_own_tokens(way, group_size):
    model, x = Experts(STACK[way]), torch.stack([correlated(200, 16).roll(5 * index, 1) for index in range(3)])
    check_unchanged_by_watching(model, x)
    torch.testing.assert_close(torch.cat([one.columns.gram for one in problems(model, [x])]), x.mT @ x)
    assert error_against_rounding(model, [x], group_size=group_size) < 0.6


def test_an_expert_is_compared_with_the_float_model_token_by_token():
    """The router's error reorders the tokens. Their inputs are exact, so there is nothing to correct."""

    def route(self, x):
        return self.expert(x[self.router(x)[:, 0].topk(100).indices])

    model = Custom(route, router=nn.Linear(8, 2), expert=nn.Linear(8, 8))
    _, problem = problems(model, [torch.randn(200, 8)], "binary", follows_float=True)
    assert torch.equal(problem.centre, problem.weight)


@pytest.mark.filterwarnings("ignore:.*weight_norm.*deprecated")
@pytest.mark.parametrize(
    "normalize", [parametrizations.weight_norm, nn.utils.weight_norm, partial(parametrizations.weight_norm, dim=1)]
)
def test_weight_norm_calibrates_as_well_as_a_plain_layer(normalize):
    plain, batches = mlp(), [correlated(500, 24)]
    normed, exact = copy.deepcopy(plain), outputs(plain, batches)
    for layer in normed[::2]:
        normalize(layer)
    errors = []
    for model in (plain, normed):
        assert calibrate(model, batches, "binary", progress=False).rounded == ()
        errors.append((outputs(model, batches) - exact).norm())
    assert errors[1] < 1.15 * errors[0]


def packed(self, x):
    sequences = pack_padded_sequence(x, torch.arange(x.shape[1]) % 6 + 3, enforce_sorted=False)
    output, state = self.net(sequences)
    return torch.cat([one.flatten() for one in (output.data, *tree_leaves(state))])


def stepwise(self, x):
    state = None
    for step in x:
        state = self.net(step, state)
    return tree_leaves(state)[0]


RECURRENT = [
    (lambda self, x: self.net(x)[0], partial(nn.LSTM, num_layers=2, batch_first=True)),
    (lambda self, x: self.net(x)[0], partial(nn.RNN, nonlinearity="relu", bias=False)),
    (packed, partial(nn.GRU, num_layers=2, bidirectional=True)),
    (packed, partial(nn.LSTM, proj_size=8, bidirectional=True)),
    (stepwise, nn.LSTMCell),
    (stepwise, nn.GRUCell),
    (stepwise, nn.RNNCell),
]


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize(("function", "build"), RECURRENT)
def test_recurrent_layers(function, build):
    model, x = Custom(function, net=build(16, 12)), correlated(8, 40, 16)
    check_unchanged_by_watching(model, x)
    assert error_against_rounding(model, [x]) < 0.6


def test_a_recurrent_weight_sees_the_states_before_each_step():
    model, x = nn.GRU(4, 6), torch.randn(9, 20, 4)
    [problem] = problems(model, [x], {"weight_hh_l0": "int4"})
    states = model(x)[0][:-1].flatten(0, 1).detach()
    torch.testing.assert_close(problem.columns.gram[0], states.T @ states)


def test_attention_is_unchanged_by_being_taken_apart():
    attention = nn.MultiheadAttention(16, 2, add_bias_kv=True, batch_first=True)
    nn.init.normal_(attention.in_proj_bias)
    check_unchanged_by_watching(Custom(lambda self, x: self.net(x, x * 2, x + 1), net=attention), torch.randn(3, 5, 16))
