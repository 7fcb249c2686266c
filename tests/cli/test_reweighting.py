"""--reweight chooses a radius, has a fair rival, and is remembered by evaluate."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from drotorch import load


def table(rows=200, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(rows, 2)), columns=["a", "b"])
    site = np.where(np.arange(rows) % 5 == 0, "small", "large")
    signal = np.where(site == "small", frame.a + 2 * frame.b, 2 * frame.a)
    return frame.assign(site=site, y=(signal + random.logistic(size=rows) > 0.5).astype(int))


def worst_group_loss(rows, probabilities):
    return max(
        log_loss(rows.y[rows.site == site], probabilities[rows.site == site]) for site in set(rows.site)
    )


@pytest.fixture
def train(drotorch):
    for seed, name in enumerate(["old", "new", "test"]):
        table(seed=seed).to_csv(f"{name}.csv", index=False)
    return lambda flags: drotorch(f"train old.csv --test test.csv --out run --overwrite --json {flags}").json


def test_radii_are_chosen_by_the_worst_group_against_a_group_balanced_rival(train):
    report = train("--group site --reweight group --validate new.csv --no-standardize")
    best = min(report["radius_search"], key=lambda trial: trial["loss"])
    old, new, test = table(), table(seed=1), table(seed=2)
    assert report["radius"] == best["radius"] > 0
    assert report["group_radii"] == pytest.approx({"small": best["radius"], "large": best["radius"] / 2})
    assert worst_group_loss(new, load("run").predict_proba(new)) == pytest.approx(best["loss"], rel=1e-2)
    peer = LogisticRegression(C=1 / report["tuned"]["ridge"], tol=1e-8)
    peer.fit(old[["a", "b"]], old.y, 0.5 / old.site.map(old.site.value_counts()))
    rival = worst_group_loss(test, peer.predict_proba(test[["a", "b"]]))
    assert report["tuned"]["risk"] == pytest.approx(rival, rel=1e-2)


def test_a_stated_radius_is_one_radius_and_the_size_adjustment_is_for_training(train):
    plain, adjusted = (
        train(f"--group site --reweight {risk} --radius 0.01") for risk in ("group", "group:5")
    )
    assert (plain["radius"], plain["group_radii"], plain["radius_search"]) == (0.01, None, None)
    assert adjusted["objective"] > plain["objective"] + 5 / 160**0.5
    assert adjusted["risk"] == pytest.approx(max(group["robust"]["loss"] for group in adjusted["groups"]))


def test_another_risk_chooses_by_its_held_out_value(train, drotorch):
    report = train("--drop site --reweight cvar:0.9 --validate new.csv")
    new = table(seed=1)
    losses = np.sort(-np.log(load("run").predict_proba(new)[np.arange(200), new.y]))
    least = min(trial["loss"] for trial in report["radius_search"])
    assert least == pytest.approx(losses[20:].mean(), rel=1e-2) and report["group_radii"] is None
    assert drotorch("evaluate run new.csv --json").json["risk"] == pytest.approx(losses[20:].mean())


def test_without_a_column_the_classes_are_the_groups(train, drotorch):
    assert [group["group"] for group in train("--reweight group")["groups"]] == ["0", "1"]
    assert [group["group"] for group in drotorch("evaluate run new.csv --json").json["groups"]] == ["0", "1"]
    Path("rows.svm").write_text(
        "".join(f"{2 * row.y - 1} 1:{row.a} 2:{row.b}\n" for row in table().itertuples())
    )
    assert len(drotorch("train rows.svm --reweight group --radius 0.1 --json").json["groups"]) == 2


def test_too_few_rows_for_a_search_keep_a_radius_of_0(drotorch):
    table(8).to_csv("few.csv", index=False)
    report = drotorch("train few.csv --reweight cvar:0.9 --max-iter 50 --json").json
    assert report["radius"] == 0 and any("radius is 0" in note for note in report["notes"])


@pytest.mark.parametrize("flags", ["--validate new.csv", "--radius 0"])
def test_evaluate_shows_the_groups_and_the_risk(train, drotorch, flags):
    report = train(f"--group site --reweight group {flags}")
    again = drotorch("evaluate run test.csv --radii 0 --json").json
    assert again["risk"] == pytest.approx(report["risk"])
    assert again["groups"][1]["robust"] == pytest.approx(report["groups"][1]["robust"])
    text = drotorch("evaluate run test.csv").out
    assert "Risk" in text and " small " in text and "trained for --reweight group" in text
    assert "Under shift" not in text and "Radius 0:" not in text
    assert "Under shift" in drotorch("evaluate run test.csv --radii 0").out


def test_evaluate_says_when_it_lacks_the_groups_and_takes_others(train, drotorch):
    report = train("--group site --reweight group --radius 0")
    table(seed=2).rename(columns={"site": "place"}).to_csv("other.csv", index=False)
    lacking = drotorch("evaluate run other.csv --json").json
    assert "risk" not in lacking and "lacks the groups' column 'site'" in lacking["notes"][-1]
    assert drotorch("evaluate run other.csv --group place --json").json["risk"] == pytest.approx(
        report["risk"]
    )
    assert "nowhere" in drotorch("evaluate run other.csv --group nowhere").error
