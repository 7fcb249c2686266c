"""A robust regression network in an ordinary training loop, logged to TensorBoard.

python examples/plain_loop.py
"""

import torch
from torch import nn
from torch.utils.data import TensorDataset

from drotorch import HalpernOptimizer, Monitor, WassersteinDRO

EPOCHS = 30

torch.manual_seed(0)
inputs = torch.randn(512, 4)
dataset = TensorDataset(inputs, inputs[:, :1].sin() + inputs[:, 1:2])
model = nn.Sequential(nn.Linear(4, 32), nn.ELU(), nn.Linear(32, 1))

dro = WassersteinDRO(model, nn.MSELoss(reduction="none"), dataset, radius=0.2)
optimizer = HalpernOptimizer(dro.param_groups())
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS)
with Monitor("runs/plain-loop", optimizer=optimizer, dro=dro) as monitor:
    for _ in range(EPOCHS):
        for batch in dro.loader(batch_size=32, shuffle=True):
            optimizer.zero_grad()
            loss = dro(batch)
            loss.backward()
            optimizer.step()
        scheduler.step()
        monitor.log(loss)

print(f"Loss against the adversary: {dro.worst_case().loss:.3f}")
