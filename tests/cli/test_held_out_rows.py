"""The report and the search hold out whole periods and whole groups, or say that they did not."""

import numpy as np
import pandas as pd
import pytest

from drotorch.cli.arguments import build_parser
from drotorch.cli.inputs import read_inputs
from drotorch.tabular import selection
from drotorch.tabular.models.archive import build_model


def prepared(tmp_path, groups, *words, y=None):
    """The one feature is the group's place, so each row shows its group."""
    places = np.random.default_rng(0).permutation(np.repeat(np.arange(len(groups)), 10))
    frame = pd.DataFrame({"g": np.array(groups)[places], "place": places})
    frame.assign(y=np.sin(np.arange(len(frame))) if y is None else y(places)).to_csv(
        tmp_path / "a.csv", index=False
    )
    line = ["train", str(tmp_path / "a.csv"), "--group", "g", "--no-standardize", *words]
    flags = build_parser().parse_args(line)
    return flags, read_inputs(flags)


@pytest.mark.parametrize(("count", "held"), [(2, 1), (12, 2), (14, 3), (48, 10)])
def test_whole_periods_are_held_out_of_the_report_and_the_folds(tmp_path, count, held):
    flags, inputs = prepared(
        tmp_path, pd.date_range("2018-01-01", periods=count, freq="MS").strftime("%b %Y")
    )
    assert sorted(inputs.test.X[:, 0]) == np.repeat(np.arange(count - held, count), 10).tolist()
    if count > 2:
        procedure = selection.procedure_for(flags, inputs, build_model(inputs.spec))
        assert all(
            procedure.rows.X[train].max() < procedure.rows.X[test].min() for train, test in procedure.folds
        )


def test_whole_sites_are_held_out_and_every_class_is_trained_on(tmp_path):
    for seed in "0123":
        sites = [f"site {place}" for place in range(10)]
        _, inputs = prepared(tmp_path, sites, "--seed", seed, y=lambda places: np.maximum(places, 3))
        assert len(set(inputs.test.groups)) == 2 and not set(inputs.test.groups) & set(inputs.train.groups)
        assert len(set(inputs.train.y)) == 7 and "not trained on" in inputs.notes[-1]


@pytest.mark.parametrize(("sites", "words"), [("abc", []), ("abcdefgh", ["--reweight", "group"])])
def test_scores_of_known_sites_say_so(tmp_path, sites, words):
    assert "same groups were trained on" in prepared(tmp_path, list(sites), *words)[1].notes[-1]


def test_a_test_file_of_known_sites_says_so(tmp_path):
    pd.DataFrame({"g": ["a", "new"], "place": [0, 9], "y": [0.5, 0.1]}).to_csv(
        tmp_path / "b.csv", index=False
    )
    _, inputs = prepared(tmp_path, list("abcdef"), "--test", str(tmp_path / "b.csv"))
    assert "1 of the 2 held-out groups were trained on" in inputs.notes[-1]
