"""`RobustTrainer` against the plain Trainer, steps by hand, and itself on two processes."""

import copy

import datasets
import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from torch import nn
from torch.nn.functional import cross_entropy

from drotorch import ReweightedLoss, WassersteinDRO
from drotorch.integrations.transformers import RobustTrainer
from drotorch.integrations.transformers.reweighting import FILE_NAME, StepReweighting
from drotorch.reweighting import CVaR, WorstGroup
from tests.support import trainer_job as job
from tests.support.paths import ROOT
from tests.support.processes import ModuleProcess
from tests.support.trainer_job import arguments, classifier, parameters, rows

close = torch.testing.assert_close


def texts(count):
    """Rows for a language model, with padding of several lengths."""
    return [
        {"input_ids": ids, "labels": ids[: 5 - index % 3] + [-100] * (index % 3), "group": index % 2}
        for index, ids in enumerate(row["input_ids"] for row in rows(count))
    ]


def trained(model, settings, data, kind=RobustTrainer, resume=None, **options):
    trainer = kind(model, settings, train_dataset=data, **options)
    trainer.train(resume)
    return trainer


@pytest.mark.parametrize(
    ("model", "data"), [(lambda: classifier(0.1), rows()), (job.language_model, texts(30))]
)
def test_without_an_adversary_it_is_the_plain_trainer(tmp_path, model, data):
    plain, ours = (
        trained(model(), arguments(tmp_path, 4, gradient_accumulation_steps=3), data, kind)
        for kind in (transformers.Trainer, RobustTrainer)
    )
    assert torch.equal(parameters(plain.model), parameters(ours.model))
    assert ours.evaluate(data)["eval_loss"] == pytest.approx(plain.evaluate(data)["eval_loss"])


def test_it_takes_the_steps_of_a_loop_by_hand(tmp_path):
    model, data = classifier(), rows(32)
    settings = arguments(tmp_path, 32, lr_scheduler_type="constant", max_grad_norm=0, logging_steps=8)
    trainer = trained(copy.deepcopy(model), settings, data, risk=WorstGroup(), radius=0.1)
    loss = nn.CrossEntropyLoss(reduction="none")
    dro = WassersteinDRO(model, loss, None, 0.1, layer=model.get_input_embeddings())
    criterion, optimizer = ReweightedLoss(WorstGroup(), 2), torch.optim.SGD(model.parameters(), 0.1)
    batch = transformers.default_data_collator(data)
    for _ in range(8):
        optimizer.zero_grad()
        criterion(dro(batch, reduction="none"), batch["labels"]).backward()
        optimizer.step()
    close(parameters(trainer.model), parameters(model))
    assert trainer.state.log_history[0]["group_weight/rare"] == pytest.approx(
        float(criterion.group_weights[1])
    )


@pytest.mark.parametrize(
    "options", [{"risk": WorstGroup()}, {"radius": 0.05, "order": float("inf")}], ids=str
)
def test_accumulation_gives_the_larger_batch_also_when_the_last_is_short(tmp_path, options):
    whole, parts = (
        trained(job.language_model(), settings, texts(61), **options).model
        for settings in (arguments(tmp_path, 24), arguments(tmp_path, 8, gradient_accumulation_steps=3))
    )
    close(parameters(whole), parameters(parts))


@pytest.mark.parametrize("remove", [True, False])
@pytest.mark.parametrize("source", ["table", "stream", "pairs"])
def test_labels_of_any_kind_reach_the_logs_and_not_the_model(tmp_path, source, remove):
    table, model, seen = datasets.Dataset.from_list(rows()), classifier(), set()
    pairs = [{**row, "group": (row["group"], torch.tensor(7))} for row in rows()]
    data = {"table": table, "stream": table.to_iterable_dataset(), "pairs": pairs}[source]
    model.register_forward_pre_hook(lambda _, args, kwargs: seen.update(kwargs), with_kwargs=True)
    settings = arguments(tmp_path, max_steps=3, logging_steps=3, remove_unused_columns=remove)
    trainer = trained(model, settings, data, risk=CVaR(0.5))
    weights = {key: value for key, value in trainer.state.log_history[0].items() if "group" in key}
    assert list(weights) == [f"group_weight/{name}{'_7' * (source == 'pairs')}" for name in ("común", "rare")]
    assert sum(weights.values()) == pytest.approx(1)
    assert "test_worst_group_loss" in trainer.predict(data).metrics and seen == {"input_ids", "labels"}


def test_missing_groups_are_one_group(tmp_path):
    data = [{**row, "group": [None, float("nan"), "None"][place % 3]} for place, row in enumerate(rows())]
    trainer = trained(
        classifier(), arguments(tmp_path, max_steps=3, logging_steps=3), data, risk=WorstGroup()
    )
    logged = {key for key in trainer.state.log_history[0] if "group" in key}
    assert logged == {"group_weight/<missing>", "group_weight/None"}


def test_a_text_without_labels_does_not_make_its_group_look_easy(tmp_path):
    empty = {**texts(1)[0], "labels": [texts(1)[0]["labels"][0]] + [-100] * 4}
    weights = [
        trained(
            job.language_model(), arguments(tmp_path, 64, max_steps=1), data, risk=WorstGroup()
        )._reweighting.logs()
        for data in (texts(40), texts(40) + [empty] * 20)
    ]
    assert weights[1] == pytest.approx(weights[0], rel=1e-3) and weights[0]["group_weight/0"] != 0.5


def test_the_class_may_be_the_group_and_the_best_model_is_kept(tmp_path):
    by_steps = {"eval_strategy": "steps", "save_strategy": "steps", "eval_steps": 2, "save_steps": 2}
    best = {"load_best_model_at_end": True, "metric_for_best_model": "worst_group_loss"}
    data, settings = datasets.Dataset.from_list(rows()), arguments(tmp_path, **by_steps, **best)
    trainer = trained(classifier(), settings, data, eval_dataset=data, group_key="label")
    history = [entry["eval_worst_group_loss"] for entry in trainer.state.log_history if "eval_loss" in entry]
    metrics, batch = trainer.evaluate(), transformers.default_data_collator(rows())
    logits, rare = trainer.model(**batch).logits.detach(), batch["labels"] == 1
    assert metrics["eval_worst_group_loss"] == pytest.approx(min(history)) and min(history) < history[-1]
    assert metrics["eval_group_1_loss"] == pytest.approx(
        float(cross_entropy(logits[rare], batch["labels"][rare]))
    )
    right = (logits.argmax(1) == batch["labels"]).double()
    assert metrics["eval_worst_group_accuracy"] == min(right[rare].mean(), right[~rare].mean())


@pytest.mark.parametrize("loss", [None, nn.CrossEntropyLoss(reduction="none")])
def test_a_language_model_is_scored_on_its_next_tokens(tmp_path, loss):
    model, data, losses, accuracies = job.language_model(), texts(30), [], []
    metrics = trained(model, arguments(tmp_path, learning_rate=1.0), data, loss=loss).evaluate(data)
    for row in data[1::2]:
        labels = torch.tensor([label for label in row["labels"][1:] if label >= 0])
        logits = model(torch.tensor([row["input_ids"]])).logits[0, : len(labels)].detach()
        losses.append(float(cross_entropy(logits, labels)))
        accuracies.append(float((logits.argmax(1) == labels).double().mean()))
    assert metrics["eval_group_1_loss"] == pytest.approx(sum(losses) / 15)
    assert metrics["eval_group_1_accuracy"] == pytest.approx(sum(accuracies) / 15) and any(accuracies)


def test_an_image_is_perturbed_by_the_radius(tmp_path):
    model, seen = job.image_model(), []
    model.resnet.register_forward_pre_hook(lambda _, args: seen.append(args[0].detach()))
    data = [{"pixel_values": torch.ones(3, 8, 8), "label": index % 2} for index in range(4)]
    trained(model, arguments(tmp_path, max_steps=1), data, radius=0.25, order=float("inf"))
    close((seen[-1] - 1).flatten(1).norm(dim=1), torch.full((4,), 0.25))


def with_lora():
    return peft.get_peft_model(classifier(0.1), peft.LoraConfig(task_type="SEQ_CLS", r=2, lora_dropout=0.1))


@pytest.mark.parametrize(("model", "risk"), [(lambda: classifier(0.1), CVaR(0.3)), (with_lora, WorstGroup())])
def test_a_resumed_run_equals_a_straight_one(tmp_path, model, risk):
    def run(resume=None):
        saving = {"save_strategy": "steps", "save_steps": 5, "gradient_accumulation_steps": 2}
        settings = arguments(tmp_path, 6, optim="adamw_torch", learning_rate=0.01, **saving)
        return parameters(trained(model(), settings, rows(), resume=resume, risk=risk, radius=0.05).model)

    straight, checkpoint = run(), tmp_path / "checkpoint-5"
    assert torch.equal(run(str(checkpoint)), straight)
    (checkpoint / FILE_NAME).unlink()
    with pytest.warns(UserWarning, match="start anew"):
        assert not torch.equal(run(str(checkpoint)), straight)


@pytest.mark.parametrize(("version", "step"), [(1, 0.3), (2, 1.05 + 0.5 / 3.5**6)])
def test_each_version_of_the_file_opens_whole(tmp_path, version, step):
    file = ROOT / f"tests/fixtures/adversary-v{version}.safetensors"
    reweighting = StepReweighting(WorstGroup(), None)
    reweighting.load(file)
    # It had one update, from 16 losses of 0 and 16 of 1, which moves each log weight by `step`.
    hard, state = float(torch.tensor(2 * step).sigmoid()), reweighting.criterion.state_dict()
    assert all(torch.equal(state[name].double(), saved.double()) for name, saved in load_file(file).items())
    assert reweighting.logs() == pytest.approx(
        {"group_weight/easy": 1 - hard, "group_weight/hard": hard}, rel=1e-5
    )
    with pytest.raises(ValueError, match="was saved for WorstGroup"):
        StepReweighting(CVaR(0.5), None).load(file)
    save_file({}, tmp_path / FILE_NAME, {"version": "3"})
    with pytest.raises(ValueError, match="has version 3"):
        reweighting.load(tmp_path / FILE_NAME)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": WorstGroup(), "group_key": "site"}, "have no 'site'"),
        ({"risk": CVaR(0.5), "group_sizes": {"rare": 3}}, "no entry for the group 'común'"),
        ({"risk": CVaR(0.5), "compute_loss_func": print}, "one for each sample"),
        ({"risk": "worst"}, "risk must be a set"),
        ({"radius": -1}, "radius must be"),
    ],
)
def test_bad_input_is_refused(tmp_path, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        trained(classifier(), arguments(tmp_path), **{"data": rows()} | options)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(tmp_path):
    processes = [ModuleProcess("tests.support.trainer_job", tmp_path, rank) for rank in range(2)]
    try:
        alone = {name: job.trainer_run(tmp_path / "alone", name) for name in job.RUNS}
        alone["criteria"] = [job.criterion_run(risk) for risk in (WorstGroup(), CVaR(0.25))]
        assert [process.wait(240) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    for rank in range(2):
        shared = torch.load(tmp_path / f"{rank}.pt")
        close({name: shared[name] for name in alone}, alone, rtol=1e-4, atol=1e-5)
        assert torch.equal(shared["resumed"]["parameters"], shared["both"]["parameters"])
        assert "from 0 to 1, got 2" in shared["refusal"]


@pytest.mark.parametrize("kind", ["answers", "tuples"])
def test_a_baseline_evaluates_a_model_whose_loss_cannot_be_split(tmp_path, kind):
    model, data = classifier(), rows(9)
    if kind == "answers":
        model = transformers.BertForQuestionAnswering(model.config)
        data = [{**row, "start_positions": 0, "end_positions": 1} for row in texts(9)]
        data = [{key: value for key, value in row.items() if key != "labels"} for row in data]
    else:
        model.register_forward_hook(lambda _model, _inputs, outputs: outputs.to_tuple())
    plain = transformers.Trainer(model, arguments(tmp_path)).evaluate(data)
    with pytest.warns(UserWarning, match="no metrics by group"):
        ours = RobustTrainer(model, arguments(tmp_path)).evaluate(data)
    assert ours["eval_loss"] == pytest.approx(plain["eval_loss"]) and "eval_worst_group_loss" not in ours


def test_prompt_tuning_has_an_accuracy_by_group(tmp_path):
    prompt = peft.PromptTuningConfig(task_type="CAUSAL_LM", num_virtual_tokens=2)
    model, data = peft.get_peft_model(job.language_model(), prompt), texts(30)
    metrics = RobustTrainer(model, arguments(tmp_path), risk=WorstGroup()).evaluate(data)
    tokens, labels = (torch.tensor([row[key] for row in data]) for key in ("input_ids", "labels"))
    correct = model(input_ids=tokens).logits[:, 1:-1].argmax(-1) == labels
    assert metrics["eval_accuracy"] == pytest.approx(float((correct.sum(1) / (labels >= 0).sum(1)).mean()))


@pytest.mark.parametrize("source", [list, datasets.Dataset.from_list])
def test_a_size_adjustment_counts_the_groups_of_the_dataset(tmp_path, source):
    model, data, risk = classifier(), rows(32), WorstGroup(size_adjustment=2)
    settings = arguments(tmp_path, 32, lr_scheduler_type="constant", max_grad_norm=0)
    trainer = trained(copy.deepcopy(model), settings, source(data), risk=risk)
    criterion, optimizer = ReweightedLoss(WorstGroup(), 2), torch.optim.SGD(model.parameters(), 0.1)
    batch, added = transformers.default_data_collator(data), 2 / torch.tensor([25, 7]).sqrt()
    for _ in range(8):
        optimizer.zero_grad()
        losses = cross_entropy(model(**batch).logits, batch["labels"], reduction="none")
        criterion(losses + added[batch["labels"]], batch["labels"]).backward()
        optimizer.step()
    close(parameters(trainer.model), parameters(model))
    trainer._reweighting.save(tmp_path / FILE_NAME)
    with pytest.raises(ValueError, match="size_adjustment=2"):
        StepReweighting(WorstGroup(), trainer.group_sizes).load(tmp_path / FILE_NAME)
    with pytest.raises(ValueError, match="pass group_sizes"):
        RobustTrainer(model, settings, train_dataset=job.Stream(data), risk=risk)
