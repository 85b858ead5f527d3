"""The default method against a plain reference: docs/reference/training.md, written with whole matrices.

The reference has constants of its own, so a change to a default fails here until the docs and this file follow.
"""

import copy
from dataclasses import dataclass, replace

import pytest
import torch
from torch import nn

import qadmm
from qadmm.admm import Geometric
from qadmm.training import piece
from qadmm.training.options import ProximalConstants
from tests.networks import Conv1D

STEPS = 30
GRIDS = {
    "sign": ("sign", [-1, 1]),
    "binary": ("binary", [-1, 1]),
    "ternary": ("ternary", [-1, 0, 1]),
    "int2": ("int2", [-1.5, -0.5, 0.5, 1.5]),
    "int4": ("int4", range(-8, 8)),
    "int3-zp": ("int3-zp", range(-4, 4)),
    "lattice": (qadmm.Lattice(0.25, -0.5, 0.75), [-0.5, -0.25, 0, 0.25, 0.5, 0.75]),
    "codebook": (qadmm.Codebook([-2, -0.5, 0.25, 1]), [-2, -0.5, 0.25, 1]),
}


@dataclass
class Settings:
    length: int = 8
    hard_from: float = 0.85
    hardening: float = 0.7
    margin: float = 0.65
    scale_rate: float = 1.0
    slack: float = 3.0
    travel: float = 0.4
    max_gain: float = 10.0
    first_rho: float = 1e-4
    last_rho: float = 10.0
    delay: float = 2.0
    dual_ratio: float = 1.0
    dual_step: float | None = None
    relaxation: float = 1.0

    def rho(self, step):
        return self.first_rho * (self.last_rho / self.first_rho) ** (step / STEPS) ** self.delay


OTHER = Settings(3, 0.6, 1.5, 0.2, 0.5, 1.1, 0.9, 4.0, 0.01, 3.0, 1.0, 0.5)
OTHER_CONSTANTS = ProximalConstants(
    round_length=3,
    penalty=Geometric(0.01, 3.0),
    penalty_delay=1.0,
    dual_ratio=0.5,
    hard_from=0.6,
    hardening=1.5,
    margin=0.2,
    scale_rate=0.5,
    scale_slack=1.1,
    least_travel=0.9,
    max_gain=4.0,
)


class ReferenceLayer:
    """x, u and y as [channels, inputs] matrices. Only the first scales come from the product."""

    def __init__(self, parameter, start, levels, settings):
        self.parameter, self.layout, self.settings = parameter, start.layout, settings
        self.levels, self.scaled = torch.tensor(list(levels)).double(), start.grid.name[:4] not in ("sign", "latt")
        self.spacing, self.x = self.levels.diff().min(), self.read()
        channels, inputs = self.x.shape
        self.group_of = (
            torch.arange(channels)[:, None] * start.scales.shape[1] + torch.arange(inputs) // self.layout.group
        )
        self.group_of *= start.scales.numel() > 1
        self.scales = start.scales.flatten().double()
        self.zero = 0 if start.zero_points is None else start.zero_points.flatten()[self.group_of]
        self.u, self.q, self.gain, self.longest = 0 * self.x, self.nearest(self.x), 1, 0
        self.first_softness = self.x.abs().mean() if start.grid.name == "sign" else 1

    @property
    def s(self):
        return self.scales[self.group_of]

    def read(self):
        return self.layout.to_matrix(self.parameter.detach()).clone()

    def nearest(self, z):
        """The nearest level, less the zero point."""
        return self.levels[((z / self.s + self.zero)[..., None] - self.levels).abs().argmin(2)] - self.zero

    def by_group(self, values):
        return torch.zeros_like(self.scales).index_add(0, self.group_of.flatten(), values.flatten())

    def step(self, before, done):
        move, c = self.read() - before, self.settings
        self.x += self.gain * move
        if done % c.length == 0:
            self.end_round(move, done)
        z, hard_from = self.x + self.u, int(c.hard_from * STEPS)
        level = self.nearest(z)
        if done < hard_from:
            t, softness = z / self.s + self.zero, self.first_softness * (1 - (done / hard_from) ** c.hardening)
            ramps = (t[..., None] - (self.levels[1:] + self.levels[:-1]) / 2) / softness + self.levels.diff() / 2
            level = self.levels[0] + ramps.clamp_min(0).minimum(self.levels.diff()).sum(2) - self.zero
        self.parameter.data = self.layout.from_matrix(self.s * level).contiguous()

    def end_round(self, move, done):
        z, c = self.x + self.u, self.settings
        if self.scaled:
            old, new = self.scales, self.nearest(z)
            along = self.by_group(move * self.q) / self.by_group(self.q**2).clamp_min(1e-30)
            fit = torch.where(self.by_group(z * new) > 0, self.by_group(z * new) / self.by_group(new**2), old)
            self.scales = (old + c.scale_rate * c.length * along).clamp(old / 2, 2 * old).maximum(fit / c.slack)
        low, high = self.levels[0] - c.margin * self.spacing, self.levels[-1] + c.margin * self.spacing
        z = z.clamp(self.s * (low - self.zero), self.s * (high - self.zero))
        self.x, self.q = z - self.u, self.nearest(z)
        rows = self.layout.from_matrix(move).flatten(1).square().mean(1) / self.scales.square().mean()
        rows = rows / (self.spacing / 2) ** 2
        self.longest = max(self.longest, (rows.square().sum() / rows.sum()).sqrt())
        self.gain = min(max(c.travel * self.first_softness / (self.longest * STEPS**0.5), 1), c.max_gain)
        eta, rho = c.length * self.gain * rows.mean().sqrt(), c.rho(done - c.length)
        pull, y = eta * rho / (1 + eta * rho), self.s * self.q
        self.x += pull * (y - self.u - self.x)
        gamma = c.relaxation * (c.dual_ratio * pull if c.dual_step is None else c.dual_step)
        self.u = (self.u + gamma * (self.x - y)) * rho / c.rho(done)


def network():
    """Two layers that share a stack, one that stores its channels as columns, and a grouped transposed kernel."""
    layers = [nn.Linear(6, 6), nn.Tanh(), nn.Linear(6, 9), nn.Tanh(), Conv1D(8, 9), nn.Unflatten(1, (4, 2))]
    return nn.Sequential(*layers, nn.ConvTranspose1d(4, 6, 3, groups=2), nn.Flatten()).double()


def run_in_lockstep(name, settings, rate, **options):
    model, (grid, levels) = network(), GRIDS[name]
    twin, inputs, targets = copy.deepcopy(model), torch.randn(32, 6).double(), torch.randn(32, 24).double()
    ours = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), rate), grid, STEPS, **options)
    base = torch.optim.Adam(twin.parameters(), rate)
    with ours.quantized() as start:
        layers = [ReferenceLayer(twin.get_parameter(key), start[key], levels, settings) for key in start]
    for done in range(1, STEPS + 1):
        before = [layer.read() for layer in layers]
        for one, optimizer in ((model, ours), (twin, base)):
            optimizer.zero_grad()
            (one(inputs) - targets).square().mean().backward()
            optimizer.step()
        for layer, old in zip(layers, before, strict=True):
            layer.step(old, done)
        torch.testing.assert_close(list(model.parameters()), list(twin.parameters()), rtol=0, atol=3e-4)
    dual = ours.state_dict()["state"][0]["admm0_dual"]
    torch.testing.assert_close(dual, layers[0].u, rtol=0, atol=1e-3 * layers[0].u.abs().max().item())
    return layers


@pytest.mark.parametrize("group_size", [None, 4, "tensor"])
@pytest.mark.parametrize("name", GRIDS)
def test_the_defaults(name, group_size):
    run_in_lockstep(name, Settings(), 0.02, group_size=group_size)


@pytest.mark.parametrize("name", GRIDS)
def test_other_constants_in_small_pieces(name, monkeypatch):
    monkeypatch.setattr(piece, "CPU_ELEMENTS", 16)
    layers = run_in_lockstep(name, OTHER, 0.002, method=OTHER_CONSTANTS, group_size=3)
    assert max(layer.gain for layer in layers) > 1.5


def test_the_options():
    settings = replace(Settings(), length=3, max_gain=2, first_rho=0.5, last_rho=0.5, dual_step=0.3, relaxation=1.4)
    options = {"penalty": 0.5, "dual_step": 0.3, "relaxation": 1.4, "round_length": 3, "max_gain": 2}
    assert run_in_lockstep("binary", settings, 0.004, **options)[0].gain == 2
