"""Only the robust model's own failure ends a run, and ranks that differ fail together."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from drotorch import load
from drotorch.cli.agreement import check_same_flags, check_same_inputs
from drotorch.cli.arguments import build_parser
from drotorch.cli.inputs import read_inputs
from drotorch.linear import WassersteinRegressor
from drotorch.tabular.models.linear import LinearModel


@pytest.fixture
def frame(drotorch):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"site": rng.choice(list("ab"), 60), "x": rng.normal(size=60)})
    rows["y"] = rows.x + rng.normal(size=60)
    rows.to_csv("rows.csv", index=False)
    return rows


def always(model):
    return True


def is_rival(model):
    return model.spec.radius == 0


@pytest.mark.parametrize(
    ("owner", "method", "fails", "flags", "consequence"),
    [
        (LinearModel, "train", is_rival, "", "no ordinary model"),
        (LinearModel, "train", is_rival, "--reweight group", "no tuned model"),
        (LinearModel, "fold_scores", is_rival, "", "no tuned model"),
        (LinearModel, "constant_loss", always, "", "not checked against a constant"),
        (LinearModel, "recalibration_on", always, "--validate rows.csv", "robust model is not recalibrated"),
        (LinearModel, "curve", always, "", "robust model has no held-out worst case"),
        (LinearModel, "curve", is_rival, "", "tuned model has no held-out worst case"),
        (LinearModel, "predict", is_rival, "", "ordinary model has no held-out scores"),
        (LinearModel, "losses", always, "", "no table of groups"),
        (WassersteinRegressor, "worst_case_moves", always, "", "worst case is incomplete"),
    ],
)
def test_a_failing_rival_or_extra_leaves_a_model_a_report_and_a_note(
    drotorch, frame, monkeypatch, owner, method, fails, flags, consequence
):
    original = getattr(owner, method)

    def failing(self, *arguments, **keywords):
        if fails(self):
            raise RuntimeError("singular matrix")
        return original(self, *arguments, **keywords)

    monkeypatch.setattr(owner, method, failing)
    done = drotorch(f"train rows.csv --group site --radius 0.05 {flags} --out run")
    assert done.status == 0 and "Saved in" in done.out and consequence in done.err, done.err
    report = json.loads(Path("run/report.json").read_text())
    assert any(consequence in note and "singular matrix" in note for note in report["notes"])
    assert report["loss"] > 0 and np.corrcoef(load("run").predict(frame), frame.x)[0, 1] > 0.99


class TwoRanks:
    """The first call stands for rank 0, and each later one for rank 1."""

    size, first = 2, None

    def gather(self, value):
        self.first = self.first or value
        return [self.first, value]


def parsed(line):
    return build_parser().parse_args(["train", *line.split()])


def test_ranks_must_have_the_same_flags_but_not_the_same_paths():
    ranks = TwoRanks()
    for line in ("a.csv --out a", "b.csv --out b"):
        check_same_flags(parsed(line), ranks)
    with pytest.raises(ValueError, match="differ in --seed: rank 0 has 0, and rank 1 has 1"):
        check_same_flags(parsed("a.csv --seed 1"), ranks)


def test_ranks_must_have_read_the_same_rows(frame):
    ranks = TwoRanks()
    frame.to_csv("copy.csv", index=False)
    frame[::-1].to_csv("other.csv", index=False)
    for name in ("rows.csv", "copy.csv"):
        check_same_inputs(read_inputs(parsed(name)), ranks)
    with pytest.raises(ValueError, match="differ in their training rows"):
        check_same_inputs(read_inputs(parsed("other.csv")), ranks)
