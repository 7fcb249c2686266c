"""An ordinary and a robust boundary, each with the worst case that a fresh adversary finds for it.

python examples/two_moons.py
"""

import torch
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from sklearn.datasets import make_moons
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO, fit

RADIUS = 0.15
COLORS = ("#0072b2", "#d55e00")
LOSS = nn.CrossEntropyLoss(reduction="none")

features, classes = make_moons(200, noise=0.12, random_state=0)
points = torch.tensor(features, dtype=torch.float32)
dataset = TensorDataset(points, torch.tensor(classes))
grid = torch.meshgrid(torch.linspace(-1.5, 2.5, 200), torch.linspace(-1, 1.5, 200), indexing="xy")
colors = [COLORS[label] for label in classes]

figure = Figure(figsize=(10, 3.6), layout="constrained")
for axes, name, radius in zip(figure.subplots(1, 2), ("Ordinary", "Robust"), (0, RADIUS), strict=True):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 64), nn.ELU(), nn.Linear(64, 64), nn.ELU(), nn.Linear(64, 2))
    fit(WassersteinDRO(model, LOSS, dataset, radius), passes=200, batch_size=32, estimator="minibatch")

    # With the model frozen, only the adversary learns.
    attack = WassersteinDRO(model.requires_grad_(False), LOSS, dataset, RADIUS)
    fit(attack, passes=200)
    worst = attack.worst_case()

    chance = model(torch.stack(grid, -1)).softmax(-1)[..., 1]
    axes.imshow(chance.numpy(), extent=(-1.5, 2.5, -1, 1.5), origin="lower", cmap="RdBu_r", alpha=0.25)
    axes.contour(*(part.numpy() for part in grid), chance.numpy(), [0.5], colors="black", linewidths=1)
    moves = torch.stack([points, worst.points], 1).tolist()
    axes.add_collection(LineCollection(moves, colors=colors, linewidths=0.7))
    axes.scatter(*points.T, s=12, facecolors="white", edgecolors=colors, linewidths=0.7, label="data")
    axes.scatter(*worst.points.T, s=10, c=colors, label="worst case", zorder=3)
    axes.set(title=f"{name} training: loss {worst.loss:.2f} under shift", xticks=[], yticks=[])
    axes.legend(loc="lower left")
    print(f"{name} loss under shift: {worst.loss:.3f}")
figure.savefig("two_moons.png", dpi=100)
