"""A hand-written loop on several processes, which share one transport budget.

torchrun --standalone --nproc-per-node 2 examples/ddp_loop.py
"""

import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, WassersteinDRO

dist.init_process_group("gloo")
torch.manual_seed(0)  # Every rank must see the same dataset.
inputs = torch.randn(501, 4)
dataset = TensorDataset(inputs, inputs.sum(1, keepdim=True))
model = DistributedDataParallel(nn.Linear(4, 1))

dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), dataset, radius=0.2)
optimizer = HalpernOptimizer(dro.param_groups(), lr=0.1)
loader = dro.loader(batch_size=32, shuffle=True)
for _ in range(15):
    for batch in loader:
        optimizer.zero_grad()
        dro(batch).backward()
        optimizer.step()

worst = dro.worst_case()  # Every rank takes part.
if dist.get_rank() == 0:
    print(f"Loss against the adversary: {worst.loss:.3f}")
dist.destroy_process_group()
