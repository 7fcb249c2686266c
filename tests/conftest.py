import pytest
import torch

# Workers run side by side, and the problems are small.
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
