"""Batches, outputs and losses as Hugging Face models have them."""

from collections import UserDict
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.checkpoint import checkpoint

from drotorch import WassersteinDRO
from drotorch.objectives.model import Scorer, split

transformers = pytest.importorskip("transformers")
CROSS_ENTROPY = nn.CrossEntropyLoss(reduction="none")
LENGTHS = (6, 3, 5, 2)


def bert(head="SequenceClassification", **options):
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    config = transformers.BertConfig(vocab_size=20, initializer_range=0.5, **sizes, **options)
    return getattr(transformers, f"BertFor{head}")(config).eval()


def gpt2():
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "bos_token_id": 0, "eos_token_id": 0}
    return transformers.GPT2LMHeadModel(transformers.GPT2Config(vocab_size=20, **sizes)).eval()


def t5():
    sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 2}
    config = transformers.T5Config(vocab_size=20, decoder_start_token_id=0, **sizes)
    return transformers.T5ForConditionalGeneration(config).eval()


def text_batch(kind):
    mask = (torch.arange(6) < torch.tensor(LENGTHS)[:, None]).long()
    tokens = torch.randint(1, 20, (4, 6)) * mask
    labels = {
        "class": torch.tensor([0, 1, 1, 0]),
        "number": torch.randn(4),
        "tags": torch.randint(2, (4, 3)).float(),
        "tokens": torch.randint(6, (4, 6)).masked_fill(mask == 0, -100),
        "own": tokens.masked_fill(mask == 0, -100),
    }
    return {"input_ids": tokens, "attention_mask": mask, "labels": labels[kind]}


def one_by_one(model, batch):
    return torch.stack([model(**{key: part[[row]] for key, part in batch.items()}).loss for row in range(4)])


def losses_of(model, loss, batch):
    extras = {
        "group": torch.arange(4),
        "text": list("abcd"),
        "num_items_in_batch": 3,
        "weight": torch.ones(4),
    }
    return Scorer(model, loss).losses(*split(UserDict(batch | extras), loss is not None))


# As many tokens as classes, in the token classifier, so that the shapes alone do not tell them apart.
HEADS = {
    "sequence": (bert, "class"),
    "tokens": (partial(bert, "TokenClassification", num_labels=6), "tokens"),
    "masked": (partial(bert, "MaskedLM"), "tokens"),
    "causal": (gpt2, "own"),
    "seq2seq": (t5, "tokens"),
    "regression": (partial(bert, num_labels=1), "number"),
    "multi-label": (partial(bert, num_labels=3), "tags"),
}
TORCH_LOSSES = {"number": lambda out, y: (out[:, 0] - y) ** 2, "tags": nn.BCEWithLogitsLoss(reduction="none")}


@pytest.mark.parametrize("head", HEADS)
def test_each_samples_loss_is_the_models_own_on_that_sample_alone(head):
    build, kind = HEADS[head]
    model, batch = build(), text_batch(kind)
    for loss in (None, TORCH_LOSSES.get(kind, CROSS_ENTROPY)):
        torch.testing.assert_close(losses_of(model, loss, batch), one_by_one(model, batch))


@pytest.mark.parametrize("head", HEADS)
def test_a_bfloat16_models_own_loss_is_split_too(head):
    build, kind = HEADS[head]
    model, batch = build().bfloat16(), text_batch(kind)
    expected = one_by_one(model, batch).float()
    torch.testing.assert_close(losses_of(model, None, batch), expected, rtol=0.05, atol=0.02)


@pytest.mark.parametrize("read", [lambda o: o, lambda o: o.logits, lambda o: o["logits"], lambda o: o[0]])
def test_a_loss_takes_the_logits_or_the_whole_output(read):
    model, batch = bert(), text_batch("class")
    losses = losses_of(model, lambda out, y: cross_entropy(read(out), y, reduction="none"), batch)
    torch.testing.assert_close(losses, one_by_one(model, batch))


def test_a_loss_that_shifts_and_flattens_ignores_padding():
    def loss(out, labels):
        return cross_entropy(out.logits[:, :-1].flatten(0, 1), labels[:, 1:].flatten(), reduction="none")

    model, batch = gpt2(), text_batch("own")
    torch.testing.assert_close(losses_of(model, loss, batch), one_by_one(model, batch))


@pytest.mark.parametrize("loss", [None, CROSS_ENTROPY])
@pytest.mark.parametrize("empty", [1, 4])
def test_a_sample_of_padding_alone_has_loss_zero(loss, empty):
    batch = text_batch("tokens")
    batch["labels"][:empty] = -100
    losses = losses_of(bert("MaskedLM"), loss, batch)
    assert (losses[:empty] == 0).all() and (losses[empty:] > 0).all()


class Smoothed(nn.Linear):
    def forward(self, x, labels, reduction="mean"):
        logits = super().forward(x)
        return {
            "logits": logits,
            "loss": cross_entropy(logits, labels, label_smoothing=0.1, reduction=reduction),
        }


def test_a_custom_loss_is_used_by_sample_and_never_replaced():
    model, batch = Smoothed(3, 2), {"x": torch.randn(4, 3), "labels": torch.tensor([0, 1, 1, 0])}
    with pytest.raises(ValueError, match="cannot be split by sample"):
        losses_of(model, None, batch)
    batch["reduction"] = "none"
    assert torch.equal(losses_of(model, None, batch), model(**batch)["loss"])
    expected = CROSS_ENTROPY(model(**batch)["logits"], batch["labels"])
    assert torch.equal(losses_of(model, CROSS_ENTROPY, batch), expected)


@pytest.mark.filterwarnings("ignore:Using a target size")
def test_a_broadcast_is_refused():
    with pytest.raises(ValueError, match="same shape"):
        Scorer(nn.Linear(3, 1), nn.MSELoss(reduction="none")).losses(torch.randn(4, 3), torch.randn(4))


def test_a_convolution_keeps_its_classes_second():
    model, x, y = nn.Conv1d(2, 5, 1), torch.randn(4, 2, 5), torch.randint(5, (4, 5))
    torch.testing.assert_close(Scorer(model, CROSS_ENTROPY).losses(x, y), CROSS_ENTROPY(model(x), y).mean(1))


def test_side_inputs_are_not_perturbed():
    model, batch, seen = bert(num_labels=1), text_batch("number"), {}
    batch |= {"inputs_embeds": torch.randn(4, 6, 8), "attention_mask": batch["attention_mask"].float()}
    del batch["input_ids"]
    model.register_forward_pre_hook(lambda _, args, kwargs: seen.update(kwargs), with_kwargs=True)
    WassersteinDRO(model, None, None, 0.5)(batch | {"weight": torch.ones(4)})
    assert seen.keys() == batch.keys()
    assert [key for key in batch if not torch.equal(seen[key], batch[key])] == ["inputs_embeds"]


def gradients(model, layer, batch, radius=0.3):
    torch.manual_seed(0)
    model.zero_grad()
    loss = WassersteinDRO(model, None, None, radius, layer=layer)(batch)
    loss.backward()
    return loss.item(), [part.grad.clone() for part in model.parameters() if part.grad is not None]


def test_shared_embeddings_are_perturbed_in_the_encoder():
    model, batch = t5(), text_batch("tokens")
    found, _ = gradients(model, model.get_input_embeddings(), batch)
    embedded = batch | {"inputs_embeds": model.get_input_embeddings()(batch["input_ids"]).detach()}
    del embedded["input_ids"]
    assert found == pytest.approx(gradients(model, None, embedded)[0])
    assert found > gradients(model, None, embedded, radius=0)[0]


@pytest.mark.filterwarnings("ignore:`gradient_checkpointing_enable` is deprecated")
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("name", ["wte", "h.0", "h.0.attn"])
def test_lora_under_gradient_checkpointing_gets_the_same_gradients(name, reentrant):
    peft = pytest.importorskip("peft")
    base, batch = gpt2(), text_batch("own") | {"group": torch.arange(4), "use_cache": False}
    layer = base.transformer.get_submodule(name)
    config = peft.LoraConfig(r=2, task_type="CAUSAL_LM", fan_in_fan_out=True, init_lora_weights=False)
    model = peft.get_peft_model(base, config).train()
    expected = gradients(model, layer, batch)
    assert expected[0] > gradients(model, layer, batch, radius=0)[0]
    model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    torch.testing.assert_close(gradients(model, layer, batch), expected)
    assert base.transformer.h[0].gradient_checkpointing


@pytest.mark.filterwarnings("ignore:None of the inputs")
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_layer_inside_a_checkpoint_of_the_users_is_refused(reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, x):
            return checkpoint(super().forward, x, use_reentrant=reentrant)

    model = Checkpointed(nn.Linear(3, 2))
    with pytest.raises(ValueError, match="checkpoint"):
        WassersteinDRO(model, CROSS_ENTROPY, None, 0.1, layer=model[0])(
            (torch.randn(4, 3), torch.arange(4) % 2)
        )
