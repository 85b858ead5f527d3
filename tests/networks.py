"""Small models and loops for the tests."""

import json

import torch
from torch import nn


class Conv1D(nn.Module):
    """Like transformers' layer of this name: a Linear that stores [inputs, outputs]."""

    def __init__(self, nf, nx):
        super().__init__()
        self.nf, self.weight = nf, nn.Parameter(torch.randn(nx, nf) / 3)

    def forward(self, x):
        return x @ self.weight


class Zoo(nn.Module):
    """One layer of every kind that holds a weight, with the head tied to the embedding."""

    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(11, 8)
        self.attention = nn.MultiheadAttention(8, 2, batch_first=True, add_bias_kv=True)
        self.lstm = nn.LSTM(8, 8, batch_first=True)
        self.conv = nn.Conv2d(8, 6, 3, padding=1).to(memory_format=torch.channels_last)
        self.batch_norm = nn.BatchNorm2d(6)
        self.up = nn.ConvTranspose2d(6, 8, 3, padding=1, groups=2)
        self.norm = nn.LayerNorm((5, 8))
        self.project = Conv1D(8, 8)
        self.head = nn.Linear(8, 11)
        self.head.weight = self.embed.weight

    def forward(self, tokens):
        x = self.embed(tokens)
        x = self.lstm(x + self.attention(x, x, x)[0])[0]
        x = self.up(self.batch_norm(self.conv(x.mT.unsqueeze(3))).relu()).squeeze(3).mT
        return self.head(self.project(self.norm(x))).mean(1)


ZOO_WEIGHTS = [
    "embed.weight",
    "attention.in_proj_weight",
    "attention.out_proj.weight",
    "lstm.weight_ih_l0",
    "lstm.weight_hh_l0",
    "conv.weight",
    "up.weight",
    "project.weight",
]


def small_mlp():
    return nn.Sequential(nn.Linear(10, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Linear(24, 3))


def batch(model, step):
    """A batch that depends on the step alone, labelled by a rule that the model can learn."""
    generator = torch.Generator().manual_seed(step)
    if isinstance(model, Zoo):
        tokens = torch.randint(11, (16, 5), generator=generator)
        return tokens, tokens[:, -1]
    inputs = torch.randn(64, 10, generator=generator)
    return inputs.to(next(model.parameters()).dtype), inputs[:, :3].argmax(1)


def loss(model, step):
    inputs, labels = batch(model, step)
    return nn.functional.cross_entropy(model(inputs).float(), labels)


def train(model, optimizer, steps, schedule=None):
    for step in steps:
        optimizer.zero_grad()
        loss(model, step).backward()
        optimizer.step()
        if schedule:
            schedule.step()


def gains(optimizer):
    """Each layer's gain, as a checkpoint records it."""
    return json.loads(optimizer.state_dict()["param_groups"][0]["admm_signature"])["numbers"]["gain"]


def snapshot(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


def assert_same(model, state):
    torch.testing.assert_close(model.state_dict(), state, rtol=0, atol=0, equal_nan=True)
