"""Robust training on a loader that crops each image at random. No perturbations are stored.

python examples/augmented_images.py
"""

import math

import torch
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from drotorch import HalpernOptimizer, WassersteinDRO, projections

EPOCHS = 10

torch.manual_seed(0)
digits = load_digits()
images, labels = torch.tensor(digits.images / 16).float().unsqueeze(1), torch.tensor(digits.target)


class RandomCrops(Dataset):
    def __len__(self) -> int:
        return 1500

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        top, left = torch.randint(3, (2,)).tolist()
        padded = nn.functional.pad(images[index], (1, 1, 1, 1))
        return {"image": padded[:, top : top + 8, left : left + 8], "label": labels[index]}


model = nn.Sequential(nn.Conv2d(1, 32, 3), nn.BatchNorm2d(32), nn.ReLU(), nn.Flatten(), nn.Linear(1152, 10))
loss, pixels = nn.CrossEntropyLoss(reduction="none"), projections.Box(0, 1)
dro = WassersteinDRO(model, loss, None, radius=0.03, order=math.inf, norm=math.inf, support=pixels)
optimizer = HalpernOptimizer(dro.param_groups())
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
for _ in range(EPOCHS):
    for batch in DataLoader(RandomCrops(), batch_size=32, shuffle=True):
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()
    scheduler.step()

accuracy = (model.eval()(images[1500:]).argmax(1) == labels[1500:]).float().mean()
print(f"Held-out accuracy: {accuracy:.3f}")
