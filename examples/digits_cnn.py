"""A small CNN on digits whose pixels stay within [0, 1], with its robustness curve.

python examples/digits_cnn.py
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset, random_split

from drotorch import Monitor, WassersteinDRO, fit, projections, robustness_curve

LOG_DIR = "runs/digits-cnn"

torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images / 16, dtype=torch.float32).unsqueeze(1)
train, test = random_split(TensorDataset(images, torch.tensor(digits.target)), [0.8, 0.2])
model = nn.Sequential(
    nn.Conv2d(1, 16, 3, stride=2, padding=1), nn.BatchNorm2d(16), nn.ELU(), nn.Flatten(), nn.Linear(256, 10)
)
loss, pixels = nn.CrossEntropyLoss(reduction="none"), projections.Box(0, 1)

dro = WassersteinDRO(model, loss, train, radius=0.5, support=pixels)
fit(dro, passes=30, batch_size=64, estimator="minibatch", log_dir=LOG_DIR)

curve = robustness_curve(model, loss, test, [0, 0.25, 0.5, 1], support=pixels, steps=20)
with Monitor(LOG_DIR) as monitor:
    monitor.log_curve(curve)
assert curve.accuracies is not None
for radius, worst in zip(curve.radii, curve.losses, strict=True):
    print(f"Radius {radius:g}: the worst-case loss is at least {worst:.3f}")
print(f"Held-out accuracy: {curve.accuracies[0]:.3f}")
