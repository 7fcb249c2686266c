"""`fit` on tiny Hugging Face models."""

import peft
import pytest
import torch
from torch import nn

from drotorch import ReweightedDRO, fit
from drotorch.reweighting import CVaR
from tests.support.trainer_job import classifier, language_model, rows


@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss(reduction="none")])
def test_a_sequence_with_no_labelled_token_is_not_validated(loss):
    tokens = [row["input_ids"] for row in rows(4)]
    texts = [
        {"input_ids": ids, "labels": ids[:length] + [-100] * (5 - length)}
        for ids in tokens
        for length in (5, 2, 1, 0)
    ]
    model = language_model()
    dro = ReweightedDRO(model, loss, texts, CVaR(0.5))
    options = {"validation": texts, "validation_groups": [5, 2, 1, 0] * 4, "select": "loss"}
    scores = fit(dro, epochs=1, **options).best_scores
    labelled = [
        {key: torch.tensor([value]) for key, value in text.items()} for text in texts[::4] + texts[1::4]
    ]
    assert scores.loss == pytest.approx(sum(model(**text).loss.item() for text in labelled) / 8)
    assert set(scores.group_losses) == {5, 2}


def test_a_few_adapters_are_a_network_and_get_a_step_for_each_batch():
    model = classifier()
    nn.init.normal_(model.classifier.weight, std=1e-4)
    model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_CLS", r=2))
    assert fit(ReweightedDRO(model, None, rows(24), CVaR(0.5)), epochs=2, batch_size=8).steps == 6
