"""Fashion-MNIST, and the networks that the benchmarks train on it."""

import gzip
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

# Where Debian's package dataset-fashion-mnist puts it.
USUAL_FOLDER = Path("/usr/share/datasets/fashion-mnist")


def read(folder: Path, part: str, count: int) -> TensorDataset:
    """The first `count` images of the part "train" or "t10k", with pixels in [0, 1]."""
    pixels, labels = (
        np.frombuffer(
            gzip.decompress((folder / f"{part}-{name}-ubyte.gz").read_bytes()), np.uint8, offset=offset
        )
        for name, offset in (("images-idx3", 16), ("labels-idx1", 8))
    )
    images = torch.tensor(pixels.reshape(-1, 1, 28, 28)[:count]) / 255
    return TensorDataset(images, torch.tensor(labels[:count]).long())


def both(options: Namespace, training: int, test: int) -> tuple[TensorDataset, TensorDataset] | None:
    """The training and test images, or None if they are absent. A quick run uses noise."""
    if options.quick:
        noise = TensorDataset(torch.rand(140, 1, 28, 28), torch.randint(10, (140,)))
        return noise, TensorDataset(*noise[:4])
    if not options.fashion.is_dir():
        print(f"Skipped: {options.fashion} is absent. Install dataset-fashion-mnist, or pass --fashion.")
        return None
    return read(options.fashion, "train", training), read(options.fashion, "t10k", test)


def cnn() -> nn.Module:
    return nn.Sequential(
        *(
            nn.Conv2d(1, 16, 4, stride=2, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 32, 4, stride=2, padding=1),
            nn.ReLU(),
        ),
        *(nn.Flatten(), nn.Linear(1568, 100), nn.ReLU(), nn.Linear(100, 10)),
    )


def _normalised(inputs: int, outputs: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs))


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.branch = nn.Sequential(_normalised(width, width), nn.ReLU(), _normalised(width, width))

    def forward(self, inputs: Tensor) -> Tensor:
        return (inputs + self.branch(inputs)).relu()


def resnet() -> nn.Module:
    return nn.Sequential(
        *(_normalised(1, 8, 2), nn.ReLU(), _Residual(8), _normalised(8, 16, 2), nn.ReLU(), _Residual(16)),
        *(nn.Flatten(), nn.Linear(784, 10)),
    )
