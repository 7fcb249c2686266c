"""Tiny Hugging Face models and their data, and the runs that one process and two must agree on."""

import os
import sys
from pathlib import Path

import torch
import transformers
from torch import nn
from torch.nn.parallel import DistributedDataParallel

from drotorch import ReweightedLoss
from drotorch.common.ranks import Ranks
from drotorch.integrations.transformers import RobustTrainer
from drotorch.reweighting import CVaR, WorstGroup

SIZES = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1, "intermediate_size": 8}
RUNS = {
    "groups": {"risk": WorstGroup()},
    "tail": {"risk": CVaR(0.25)},
    "both": {"risk": WorstGroup(), "radius": 0.05, "order": float("inf")},
    "stream": {"risk": WorstGroup()},
}


def classifier(dropout=0.0, vocab_size=20):
    torch.manual_seed(0)
    dropouts = {"hidden_dropout_prob": dropout, "attention_probs_dropout_prob": dropout}
    config = transformers.BertConfig(vocab_size=vocab_size, initializer_range=0.3, **dropouts, **SIZES)
    return transformers.BertForSequenceClassification(config)


def language_model(vocab_size=20):
    torch.manual_seed(0)
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=vocab_size, **SIZES))


def image_model():
    torch.manual_seed(0)
    config = transformers.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1])
    return transformers.ResNetForImageClassification(config)


def rows(count=64):
    tokens = torch.randint(1, 20, (count, 5), generator=torch.Generator().manual_seed(count))
    groups = ["rare" if index % 5 == 0 else "común" for index in range(count)]
    pairs = zip(tokens.tolist(), groups, strict=True)
    return [{"input_ids": ids, "label": int(group == "rare"), "group": group} for ids, group in pairs]


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def arguments(folder, batch=16, **options):
    quiet = {"report_to": [], "use_cpu": True, "disable_tqdm": True, "save_strategy": "no"}
    steps = {"max_steps": 8, "optim": "sgd", "learning_rate": 0.1, "per_device_train_batch_size": batch}
    return transformers.TrainingArguments(str(folder), **quiet | steps | options)


def parameters(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def trainer_run(folder, name, resume=None, **options):
    wrap = Stream if name == "stream" else list
    data = {"train_dataset": wrap(rows()), "eval_dataset": wrap(rows(21))}
    trainer = RobustTrainer(classifier(), arguments(folder, **options), **data, **RUNS[name])
    loss = trainer.train(resume).training_loss
    metrics = {key: value for key, value in trainer.evaluate().items() if "group" in key}
    return {"parameters": parameters(trainer.model), "metrics": metrics, "loss": loss}


class Regression(nn.Module):
    def __init__(self, risk):
        super().__init__()
        self.linear, self.criterion = nn.Linear(3, 1), ReweightedLoss(risk, group_sizes=[5, 1])

    def forward(self, x, groups):
        return self.criterion((self.linear(x)[:, 0] - groups).square(), groups)


def criterion_run(risk):
    """Ranks have unequal parts of each batch, and DDP broadcasts the criterion's buffers."""
    torch.manual_seed(0)
    ranks, module = Ranks.current(), Regression(risk)
    wrapped = DistributedDataParallel(module) if ranks.size > 1 else module
    own = [slice(5), slice(5, None)][ranks.rank] if ranks.size > 1 else slice(None)
    optimizer = torch.optim.SGD(module.parameters(), 0.02)
    for x, groups in zip(torch.randn(20, 12, 3), torch.randint(2, (20, 12)), strict=True):
        optimizer.zero_grad()
        wrapped(x[own], groups[own]).backward()
        optimizer.step()
    return module.state_dict()


def refusal(rank):
    try:
        ReweightedLoss(WorstGroup(), 2)(torch.ones(1), [2 * rank])
    except ValueError as error:
        return str(error)


if __name__ == "__main__":
    folder, rank = Path(sys.argv[1]), int(sys.argv[2])
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1")  # Accelerate asks for it, though the ranks meet in a file.
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    options = {"batch": 4, "gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 3}
    results = {name: trainer_run(folder / name, name, **options) for name in RUNS}
    results["resumed"] = trainer_run(folder / "again", "both", str(folder / "both/checkpoint-3"), **options)
    results["criteria"] = [criterion_run(risk) for risk in (WorstGroup(), CVaR(0.25))]
    results["refusal"] = refusal(rank)
    torch.save(results, folder / f"{rank}.pt")
    torch.distributed.destroy_process_group()
