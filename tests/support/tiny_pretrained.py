"""Tiny random models in place of those that the manual downloads."""

import string

import transformers
from tokenizers import Tokenizer, models

from tests.support import trainer_job

VOCABULARY = {token: number for number, token in enumerate(["<pad>", "<end>", *string.printable])}


def tokenizer():
    characters = Tokenizer(models.BPE(VOCABULARY, []))
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=characters, pad_token="<pad>", eos_token="<end>"
    )


def substitute(monkeypatch):
    builders = {
        transformers.AutoTokenizer: tokenizer,
        transformers.AutoModelForSequenceClassification: lambda: trainer_job.classifier(
            0.1, len(VOCABULARY)
        ).eval(),
        transformers.AutoModelForCausalLM: lambda: trainer_job.language_model(len(VOCABULARY)).eval(),
        transformers.AutoModelForImageClassification: lambda: trainer_job.image_model().eval(),
    }
    for kind, build in builders.items():
        monkeypatch.setattr(kind, "from_pretrained", lambda *_, build=build, **__: build())
