"""A small transformer on tokens, against an adversary that perturbs their embeddings.

python examples/token_transformer.py
"""

import torch
from torch import Tensor, nn

from drotorch import HalpernOptimizer, WassersteinDRO

WORDS, WIDTH, STEPS = 12, 16, 200


class Transformer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        # Without the normalisation, the model could escape the adversary by scaling its embeddings up.
        self.embed = nn.Sequential(nn.Embedding(WORDS, WIDTH), nn.LayerNorm(WIDTH, elementwise_affine=False))
        self.encoder = nn.TransformerEncoderLayer(WIDTH, 2, 32, batch_first=True)
        self.head = nn.Linear(WIDTH, 2)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.encoder(self.embed(tokens)).mean(1))


def sentences(count: int, length: int) -> tuple[Tensor, Tensor]:
    """The label says whether word 0 occurs."""
    tokens = torch.randint(WORDS, (count, length))
    return tokens, (tokens == 0).any(1).long()


torch.manual_seed(0)
model = Transformer()
dro = WassersteinDRO(model, nn.CrossEntropyLoss(reduction="none"), None, radius=0.5, layer=model.embed)
optimizer = HalpernOptimizer(dro.param_groups())
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
for step in range(STEPS):
    optimizer.zero_grad()
    dro(sentences(32, length=6 + step % 5)).backward()
    optimizer.step()
    scheduler.step()

tokens, labels = sentences(500, length=8)
print(f"Held-out accuracy: {(model.eval()(tokens).argmax(1) == labels).float().mean():.3f}")
