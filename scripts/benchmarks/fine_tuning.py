"""Fine-tuning MiniLM on SST-2 with `fit`'s defaults, beside AdamW."""

import csv
import re
import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from drotorch import HalpernOptimizer, ReweightedDRO, fit, reweighting
from scripts.benchmarks.measure import header, isolated, peak_megabytes, row

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
BATCH, EPOCHS, MOST_TOKENS, TEST_ROWS, REVIEW_TOKENS = 16, 2, 24, 1000, 128
NEGATION = re.compile(r"\b(not|no|never|n't|nothing|neither|nor)\b")
Items = list[dict[str, Any]]
Method = Callable[[nn.Module, Items, int], Any]


def _items(rows: list[tuple[str, int]], most_tokens: int | None = None) -> Items:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer([text for text, _ in rows], truncation=True, max_length=most_tokens)["input_ids"]
    return [
        {"ids": ids, "label": label, "group": (label, bool(NEGATION.search(text)))}
        for ids, (text, label) in zip(tokens, rows, strict=True)
    ]


def sentences(folder: Path, part: str, count: int) -> Items:
    """The first short sentences of SST-2. A group is a label, with or without a negation."""
    lines = [line.rsplit("\t", 1) for line in (folder / f"sst2-{part}.tsv").read_text("utf-8").splitlines()]
    items = _items([(text, int(label)) for text, label in lines], 512)
    return [item for item in items if len(item["ids"]) <= MOST_TOKENS][:count]


def edited_reviews(folder: Path) -> Items:
    with (folder / "imdb-new-test.tsv").open(encoding="utf-8") as file:
        rows = [
            (text, int(label == "Positive")) for label, text in list(csv.reader(file, delimiter="\t"))[1:]
        ]
    return _items(rows, REVIEW_TOKENS)


def collate(items: Items) -> dict[str, Tensor]:
    ids = nn.utils.rnn.pad_sequence([torch.tensor(item["ids"]) for item in items], batch_first=True)
    labels = torch.tensor([item["label"] for item in items])
    return {"input_ids": ids, "attention_mask": (ids > 0).long(), "labels": labels}


def pretrained(seed: int, lora: bool = False, bfloat16: bool = False) -> Any:
    import transformers

    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.manual_seed(seed)
    model = transformers.AutoModelForSequenceClassification.from_pretrained(MODEL, num_labels=2)
    if bfloat16:
        model.bert.forward = torch.autocast("cpu", torch.bfloat16)(model.bert.forward)
        model.classifier.register_forward_pre_hook(lambda _, inputs: inputs[0].float())
    if lora:
        import peft

        model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=8, lora_alpha=16))
    return model.train()


@torch.no_grad()
def accuracy(model: nn.Module, items: Items) -> float:
    model.eval()
    batches = DataLoader(items, 64, collate_fn=collate)  # type: ignore[arg-type, var-annotated]
    return sum(int((model(**batch).logits.argmax(1) == batch["labels"]).sum()) for batch in batches) / len(
        items
    )


def _along_a_cosine(optimizer: torch.optim.Optimizer, loss: Callable[[Any], Tensor], loader: Any) -> None:
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS * len(loader))
    for _ in range(EPOCHS):
        for batch in loader:
            loss(batch).backward()
            optimizer.step()
            optimizer.zero_grad()
            scheduler.step()


def _objective(model: nn.Module, items: Items) -> ReweightedDRO:
    def loss(outputs: Any, labels: Tensor) -> Tensor:
        return nn.functional.cross_entropy(outputs.logits, labels, reduction="none")

    groups = [item["group"] for item in items]
    return ReweightedDRO(model, loss, items, reweighting.WorstGroup(), groups, collate_fn=collate)


def adamw(
    lr: float, model: nn.Module, items: Items, seed: int, fused: bool = True, robust: bool = True
) -> None:
    """On our objective, or else on the model's own mean loss."""
    optimizer = torch.optim.AdamW(
        [part for part in model.parameters() if part.requires_grad], lr, fused=fused
    )
    if robust:
        dro = _objective(model, items)
        _along_a_cosine(optimizer, dro, dro.loader(BATCH, shuffle=True))
    else:
        loader: Any = DataLoader(items, BATCH, shuffle=True, collate_fn=collate)  # type: ignore[arg-type]
        _along_a_cosine(optimizer, lambda batch: model(**batch).loss, loader)


def ours(model: nn.Module, items: Items, seed: int, **options: Any) -> None:
    fit(_objective(model, items), epochs=EPOCHS, batch_size=BATCH, seed=seed, progress=False, **options)


def halpern(lr: float, restart: bool, model: nn.Module, items: Items, seed: int) -> None:
    """Without restarts, the anchor stays at the pretrained weights."""
    dro = _objective(model, items)
    optimizer = HalpernOptimizer(dro.param_groups(), lr, preconditioner="adam", restart=restart)
    _along_a_cosine(optimizer, dro, dro.loader(BATCH, shuffle=True))


def accuracies(options: Namespace, method: Method, steps: int, tests: list[Items], lora: bool) -> list[str]:
    """For each test set, the mean and each seed's."""
    items, scores = sentences(options.text, "train", steps * BATCH // EPOCHS), []
    for seed in range(options.seeds):
        method(model := pretrained(seed, lora, options.bfloat16), items, seed)
        scores.append([accuracy(model, test) for test in tests])
    return [
        f"{np.mean(runs):.3f} ({', '.join(f'{run:.3f}' for run in runs)})"
        for runs in zip(*scores, strict=True)
    ]


def _has_text(options: Namespace) -> bool:
    if options.text is None:
        print("Skipped: pass --text, a folder with sst2-train.tsv, sst2-test.tsv and imdb-new-test.tsv.")
    return options.text is not None


def sst2(options: Namespace) -> None:
    if not _has_text(options):
        return
    tests = [sentences(options.text, "test", TEST_ROWS)]
    header("Trained", "Steps", "Method", "Accuracy")
    cases = [
        (False, 100, (2e-5, 5e-5, 1e-4)),
        (False, 400, (2e-5, 5e-5, 1e-4)),
        (True, 100, (3e-4, 1e-3, 3e-3)),
    ]
    for lora, steps, rates in cases:
        methods: dict[str, Method] = {f"AdamW at {lr:g}": partial(adamw, lr) for lr in rates}
        for name, method in (methods | {"drotorch": ours}).items():
            row("LoRA" if lora else "All", steps, name, *accuracies(options, method, steps, tests, lora))


def sst2_cost(options: Namespace) -> None:
    """One run of 100 steps in float32 for each method, in a process of its own."""
    if not _has_text(options):
        return
    items = sentences(options.text, "train", 100 * BATCH // EPOCHS)

    def measured(method: Method) -> tuple[float, float]:
        model, start = pretrained(0), time.process_time()
        method(model, items, 0)
        return time.process_time() - start, peak_megabytes()

    def checkpoint_ratio() -> float:
        model = pretrained(0, lora=True)
        with tempfile.TemporaryDirectory() as folder:
            ours(model, items[: 2 * BATCH], 0, checkpoint=(file := Path(folder, "run.pt")))
            return file.stat().st_size / sum(part.nbytes for part in model.parameters() if part.requires_grad)

    header("Method", "Processor seconds", "Peak MB")
    plain = partial(adamw, 1e-4, robust=False)
    peers = {"AdamW": partial(plain, fused=False), "AdamW, fused": plain}
    for name, method in (peers | {"drotorch": ours}).items():
        seconds, megabytes = isolated(partial(measured, method), 3600)
        row(name, seconds, round(megabytes))
    print(f"\nA LoRA checkpoint is {isolated(checkpoint_ratio, 3600):.1f} times the adapter's size.")


def pretrained_anchor(options: Namespace) -> None:
    """The anchor halves the distance that an `lr` covers, so it gets twice the `lr`."""
    if not _has_text(options):
        return
    tests = [sentences(options.text, "test", TEST_ROWS), edited_reviews(options.text)]
    header("Anchor", "lr", "SST-2", "Edited IMDb reviews")
    for name, lr, restart in (("None", 1e-4, True), ("At the pretrained weights", 2e-4, False)):
        row(name, f"{lr:g}", *accuracies(options, partial(halpern, lr, restart), 100, tests, False))
