"""Draws the picture in docs/guide/how-it-works.md from two real runs: python -m benchmarks.guide_picture"""

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import qadmm
from qadmm.recipes.datasets import SAMPLE
from qadmm.recipes.idx import read_split

CURVATURE, OPTIMUM = np.array([[1.0, -0.9], [-0.9, 1.0]]), np.array([1.45, 0.75])
STEPS = 400


def textbook_admm():
    """Each iterate of x, and the last y, for a quadratic loss on the integers."""
    y, u, rho, path = OPTIMUM.round(), np.zeros(2), 0.2, [OPTIMUM]
    for _ in range(30):
        x = np.linalg.solve(CURVATURE + rho * np.eye(2), CURVATURE @ OPTIMUM + rho * (y - u))
        y = (x + u).round()
        u, rho = (u + x - y) / 1.3, rho * 1.3
        path.append(x)
    return np.array(path), y


def loss(points):
    return np.einsum("...i,ij,...j", points - OPTIMUM, CURVATURE, points - OPTIMUM) / 2


def draw_two_weights(axes):
    plane = np.stack(np.meshgrid(np.linspace(-0.4, 3.4, 200), np.linspace(-0.5, 2.3, 200)), -1)
    axes.contour(*plane.T, loss(plane).T, [0.01, 0.04, 0.12, 0.3, 0.6], colors="0.75", linewidths=0.8)
    axes.plot(*np.mgrid[:4, :3].reshape(2, -1), "k.")
    path, end = textbook_admm()
    axes.plot(*path.T, ".-", color="C0", linewidth=0.8, label="x, iteration by iteration")
    axes.plot(*OPTIMUM, "k*", markersize=12, label="Float optimum")
    for point, style, name in [(OPTIMUM.round(), "C3s", "Rounding"), (end, "C0o", "ADMM's last y")]:
        axes.plot(*point, style, markersize=9, label=f"{name}: loss {loss(point):.2f}")
    axes.set(title="Textbook ADMM on two weights", xlabel="First weight", ylabel="Second weight")
    axes.set(xticks=range(4), yticks=range(3))
    axes.legend(loc="upper left", fontsize=8, framealpha=1)


def trained_weights():
    """The first layer's weights before each step of the default method, in units of their scales."""
    torch.manual_seed(0)
    images, labels = read_split(SAMPLE, "train")
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 32), nn.ReLU(), nn.Linear(32, 10))
    optimizer = qadmm.ADMMQuantizer(model, torch.optim.Adam(model.parameters(), 3e-3), "ternary", STEPS)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for batch in torch.randint(len(images), (STEPS, 64)):
        with optimizer.quantized() as weights:
            scales = weights["1.weight"].scales.clone()
        yield (model[1].weight.detach() / scales).flatten().numpy()
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images[batch] / 255), labels[batch]).backward()
        optimizer.step()
        schedule.step()


def draw_training(axes):
    counts = np.array([np.histogram(weights, 75, (-1.5, 1.5))[0] for weights in trained_weights()])
    axes.imshow(counts.T + 1, "Blues", "log", aspect="auto", origin="lower", extent=(0, 100, -1.5, 1.5))
    axes.set(title="A layer under ADMMQuantizer, ternary", xlabel="Percent of total_steps")
    axes.set_ylabel("The model's weights (darker: more)")
    axes.set_yticks([-1, 0, 1], ["−s", "0", "+s"])


if __name__ == "__main__":
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    draw_two_weights(left)
    draw_training(right)
    figure.savefig("docs/guide/img/admm.png", dpi=100)
