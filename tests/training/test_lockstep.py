"""Each method against a plain reference, written from the papers with autograd and whole tensors."""

import copy

import pytest
import torch
from torch import nn

import qadmm
from qadmm.training import piece

STEPS, ROUND, RHO = 30, 4, 0.05


@pytest.fixture(autouse=True)
def _small_pieces(monkeypatch):
    monkeypatch.setattr(piece, "CPU_ELEMENTS", 16)


def sign(z):
    return torch.where(z >= 0, 1.0, -1.0).to(z.dtype)


class Pair:
    """Two copies of a network, with the same batches."""

    def __init__(self, optimizer=lambda parameters: torch.optim.Adam(parameters, 0.05), grid="sign", **options):
        self.model = nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 3)).double()
        self.twin = copy.deepcopy(self.model)
        self.x = [self.twin[0].weight, self.twin[2].weight]
        self.base = optimizer(self.twin.parameters())
        self.fast = qadmm.ADMMQuantizer(self.model, optimizer(self.model.parameters()), grid, STEPS, **options)
        self.inputs, self.targets = torch.randn(32, 6).double(), torch.randn(32, 3).double()

    def loss(self, model):
        return (model(self.inputs) - self.targets).square().mean()

    def gradient(self, penalty=0):
        self.base.zero_grad()
        (self.loss(self.twin) + penalty).backward()

    def step_fast(self):
        self.fast.zero_grad()
        self.loss(self.model).backward()
        self.fast.step()

    def check(self, tolerance=1e-9):
        for ours, theirs in zip(self.model.parameters(), self.twin.parameters(), strict=True):
            torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)

    def saved(self, name):
        state = self.fast.state_dict()["state"]
        return [state[0][f"admm0_{name}"].clone(), state[2][f"admm1_{name}"].clone()]


def lagrangian_terms(x, y, dual, rho):
    return sum((d * (a - b)).sum() + rho / 2 * (a - b).square().sum() for a, b, d in zip(x, y, dual, strict=True))


def norm(parts):
    return torch.cat([part.flatten() for part in parts]).norm()


def soft(z, radius):
    distance = norm([sign(part) - part for part in z])
    return [part + radius * (sign(part) - part) / distance if radius <= distance else sign(part) for part in z]


@pytest.mark.parametrize(
    "options",
    [
        {"method": "admm-q"},
        {"method": "admm-q", "dual_step": 0.4, "relaxation": 1.5},
        {"method": "admm-q", "penalty": lambda progress: RHO * (1 + 3 * progress)},
        {"method": "admm-s", "soft_weight": 0.1},
        {"method": "admm-s", "soft_weight": 100.0},
    ],
)
def test_admm_q_and_s(options):
    pair = Pair(**{"penalty": RHO, "round_length": ROUND} | options)
    alpha, gamma = options.get("relaxation", 1), options.get("dual_step", 1)
    schedule = options.get("penalty", lambda _: RHO)
    dual, h = [torch.zeros_like(x) for x in pair.x], [x.detach().clone() for x in pair.x]
    for start in range(0, STEPS - ROUND, ROUND):
        rho = schedule(start / STEPS)
        z = [a + d / rho for a, d in zip(h, dual, strict=True)]
        y = soft(z, options.get("soft_weight", torch.inf) / rho)
        for _ in range(ROUND):
            pair.gradient(lagrangian_terms(pair.x, y, dual, rho))
            pair.base.step()
            pair.step_fast()
            pair.check()
        h = [alpha * x.detach() + (1 - alpha) * b for x, b in zip(pair.x, y, strict=True)]
        dual = [d + gamma * rho * (a - b) for d, a, b in zip(dual, h, y, strict=True)]
    weights = pair.fast.finalize()
    assert torch.equal(weights["0.weight"].dequantize(torch.float64), sign(pair.x[0]))


def test_admm_r_moves_only_some_of_y_to_the_projection():
    pair = Pair(method="admm-r", penalty=RHO, round_length=1, update_probability=0.3)
    y, dual = [sign(x.detach()) for x in pair.x], [torch.zeros_like(x) for x in pair.x]
    wanted = taken = 0
    for _ in range(STEPS):
        pair.gradient(lagrangian_terms(pair.x, y, dual, RHO))
        pair.base.step()
        pair.step_fast()
        pair.check()
        for i, codes in enumerate(pair.saved("codes")):
            dual[i] += RHO * (pair.x[i].detach() - y[i])
            projected = sign(pair.x[i].detach() + dual[i] / RHO)
            assert ((codes == projected) | (codes == y[i])).all()
            wanted, taken = wanted + (projected != y[i]).sum(), taken + (codes != y[i]).sum()
            y[i] = codes.double()
    assert wanted > 500
    assert taken / wanted == pytest.approx(0.3, abs=0.05)


def test_rounds_end_when_remark_4_2_holds():
    rho, gamma = 2.0, 0.3
    pair = Pair(lambda p: torch.optim.SGD(p, 0.1), method="admm-q", penalty=rho, round_length=999, inexactness=gamma)
    y, dual = [sign(x.detach()) for x in pair.x], [torch.zeros_like(x) for x in pair.x]
    anchor, rounds = [x.detach().clone() for x in pair.x], 0
    for _ in range(STEPS):
        pair.gradient(lagrangian_terms(pair.x, y, dual, rho))
        x = [x.detach().clone() for x in pair.x]
        nearest = min(norm([a - b for a, b in zip(x, other, strict=True)]) for other in (y, anchor))
        if norm([x.grad for x in pair.x]) <= rho * gamma * nearest:
            dual = [d + rho * (a - b) for d, a, b in zip(dual, x, y, strict=True)]
            y, anchor, rounds = [sign(a + d / rho) for a, d in zip(x, dual, strict=True)], x, rounds + 1
            pair.gradient(lagrangian_terms(pair.x, y, dual, rho))
        pair.base.step()
        pair.step_fast()
        pair.check()
    assert 2 <= rounds < STEPS / 2


def test_lbfgs_minimises_the_augmented_lagrangian():
    def lbfgs(parameters):
        return torch.optim.LBFGS(parameters, max_iter=6, line_search_fn="strong_wolfe")

    pair = Pair(lbfgs, method="admm-q", penalty=RHO, round_length=1)
    y, dual = [sign(x.detach()) for x in pair.x], [torch.zeros_like(x) for x in pair.x]

    def closure(optimizer, loss):
        optimizer.zero_grad()
        (value := loss()).backward()
        return value

    for _ in range(3):
        pair.base.step(
            lambda: closure(pair.base, lambda: pair.loss(pair.twin) + lagrangian_terms(pair.x, y, dual, RHO))
        )
        pair.fast.step(lambda: closure(pair.fast, lambda: pair.loss(pair.model)))
        pair.check(1e-6)
        for i, x in enumerate(pair.x):
            dual[i] += RHO * (x.detach() - y[i])
            y[i] = sign(x.detach() + dual[i] / RHO)


@pytest.mark.parametrize("method", ["pgd", "gd-proj", "binary-connect"])
def test_baselines(method):
    pair = Pair(lambda p: torch.optim.SGD(p, 0.05 if method == "gd-proj" else 0.7), method=method)
    latent = [x.detach().clone() for x in pair.x]
    for _ in range(STEPS):
        for x, real in zip(pair.x, latent, strict=True):
            x.data = real.clone() if method == "gd-proj" else sign(real)
        pair.check()
        pair.gradient()
        if method == "binary-connect":
            for x, real in zip(pair.x, latent, strict=True):
                x.data = real
        pair.base.step()
        latent = [x.detach().clamp(-1, 1) if method == "binary-connect" else x.detach() for x in pair.x]
        pair.step_fast()
    pair.fast.finalize()
    assert torch.equal(pair.model[0].weight, sign(latent[0]))
