"""WassersteinDRO and HalpernOptimizer in a Lightning module, on one device or several.

python examples/lightning_module.py
torchrun --standalone --nproc-per-node 2 examples/lightning_module.py
"""

import os
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO


class RobustClassifier(lightning.LightningModule):
    def __init__(self, dataset: TensorDataset) -> None:
        super().__init__()
        model = nn.Sequential(nn.Linear(2, 32), nn.ELU(), nn.Linear(32, 2))
        self.dro = WassersteinDRO(model, nn.CrossEntropyLoss(reduction="none"), dataset, radius=0.1)

    def train_dataloader(self) -> DataLoader:
        return self.dro.loader(batch_size=32, shuffle=True)

    def training_step(self, batch: Any) -> Tensor:
        return self.dro(batch)

    def configure_optimizers(self) -> HalpernOptimizer:
        return HalpernOptimizer(self.dro.param_groups())


if __name__ == "__main__":
    torch.manual_seed(0)  # Every rank must see the same dataset.
    points = torch.randn(512, 2)
    labels = (points.prod(1) > 0).long()
    module = RobustClassifier(TensorDataset(points, labels))
    devices = int(os.environ.get("WORLD_SIZE", 1))
    trainer = lightning.Trainer(
        max_epochs=15, accelerator="cpu", devices=devices, default_root_dir="runs", log_every_n_steps=8
    )
    trainer.fit(module)
    print(f"Training accuracy: {(module.dro.model(points).argmax(1) == labels).float().mean():.3f}")
