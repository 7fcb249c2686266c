"""A loop in accelerate, on any number of processes, that saves and restores the adversary too.

torchrun --standalone --nproc-per-node 2 examples/accelerate_loop.py
"""

import torch
from accelerate import Accelerator
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import WassersteinDRO

accelerator = Accelerator(cpu=not torch.cuda.is_available())
torch.manual_seed(0)  # Every rank must see the same dataset.
inputs = torch.randn(501, 4)
dataset = TensorDataset(inputs, inputs.sum(1, keepdim=True))
model = nn.Linear(4, 1)

dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), dataset, radius=0.2, distributed="replicated")
optimizer = torch.optim.AdamW(model.parameters(), lr=0.05)
wrapped, optimizer, loader = accelerator.prepare(model, optimizer, dro.loader(batch_size=32, shuffle=True))
accelerator.register_for_checkpointing(dro)
for _ in range(15):
    for batch in loader:
        optimizer.zero_grad()
        accelerator.backward(dro(batch, model=wrapped))
        optimizer.step()

accelerator.save_state("runs/accelerate")
accelerator.wait_for_everyone()
accelerator.load_state("runs/accelerate")
accelerator.print(f"Loss against the adversary: {dro.worst_case().loss:.3f}")
accelerator.end_training()
