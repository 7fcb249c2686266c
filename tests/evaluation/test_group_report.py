"""`group_report`: what it reads, the coverage of its intervals, and how it shows them."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.metrics import log_loss

from drotorch import group_report

RANDOM = np.random.default_rng(0)
Y = RANDOM.integers(0, 2, 90)
LOGITS = RANDOM.normal(2 * Y - 1)
CHANCES, LABELS = special.expit(LOGITS), (LOGITS > 0).astype(int)
MATRIX, WORDS = np.column_stack([1 - CHANCES, CHANCES]), np.array(["no", "yes"])
SITES = np.array(["north", "south", "west"])[np.arange(90) % 3]


def by_group(report):
    return dict(zip(report.groups, report.scores, strict=True))


@pytest.mark.parametrize(
    ("predictions", "targets", "options"),
    [
        (LABELS.tolist(), Y.tolist(), {}),
        (LABELS * 1.0, Y == 1, {}),
        (2.0 * LABELS - 1, 2 * Y - 1, {}),
        (pd.Series(WORDS[LABELS]), pd.Series(WORDS[Y], dtype="category"), {}),
        (CHANCES, Y * 1.0, {}),
        (CHANCES, WORDS[Y], {}),
        (torch.tensor(LOGITS[:, None], requires_grad=True).bfloat16(), torch.tensor(2 * Y - 1), {}),
        (MATRIX, Y + 1, {}),
        (list(torch.tensor(MATRIX).log()), np.eye(2)[Y], {}),
        ({"logits": torch.tensor(MATRIX).log() + 3}, list(torch.tensor(Y)), {}),
        (pd.DataFrame(MATRIX[:, ::-1], columns=["yes", "no"]), WORDS[Y], {}),
        (MATRIX[:, ::-1], Y, {"classes": [1, 0]}),
    ],
)
def test_every_form_of_prediction_gives_the_same_accuracies(predictions, targets, options):
    report = group_report(predictions, targets, SITES, **options)
    assert by_group(report) == pytest.approx(pd.Series(LABELS == Y).groupby(SITES).mean().to_dict())
    assert report.scores.tolist() == sorted(report.scores) and report.overall == (LABELS == Y).mean()


@pytest.mark.parametrize("predictions", [LOGITS, CHANCES, MATRIX, np.log(MATRIX) - 2])
def test_the_log_loss_is_scikit_learns_and_the_classes_are_the_default_groups(predictions):
    report = group_report(predictions, Y, metric="log_loss")
    expected = {label: log_loss(Y[label == Y], CHANCES[label == Y], labels=[0, 1]) for label in (0, 1)}
    assert by_group(report) == pytest.approx(expected) and report.scores[0] > report.scores[1]


def test_a_regression_on_several_group_columns():
    columns = {"site": SITES, "label": Y}
    expected = pd.Series(abs(LOGITS - CHANCES)).groupby([SITES, Y]).mean().to_dict()
    for groups in (
        columns,
        pd.DataFrame(columns),
        [SITES, torch.tensor(Y)],
        list(zip(SITES, Y, strict=True)),
    ):
        assert by_group(group_report(LOGITS, CHANCES, groups)) == pytest.approx(expected)
    assert group_report([1, 5], [2, 2], [0, 0], metric="squared_error").scores.tolist() == [5]


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((LABELS[1:], Y), {}, "89 predictions"),
        ((LABELS, Y, SITES[1:]), {}, "89 labels"),
        ((WORDS[LABELS], Y), {}, "one kind"),
        ((LOGITS * np.nan, Y), {}, "NaN"),
        ((["a", None], ["a", "b"]), {}, "missing"),
        ((MATRIX, SITES), {}, "pass classes"),
        ((MATRIX, MATRIX), {}, "one-hot"),
        ((LOGITS, CHANCES), {}, "pass groups"),
        ((LABELS, Y), {"metric": "log_loss"}, "are labels"),
        ((LABELS, Y), {"confidence": 95}, "confidence"),
        (([], []), {}, "each sample"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        group_report(*arguments, **options)


def coverage(draw, truth, sizes, runs, metric):
    """How often each group's interval holds, and the bound. All groups are equally bad, the hardest case."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    held = np.zeros(len(sizes) + 1)
    for _ in range(runs):
        report = group_report(draw(len(groups)), np.ones(len(groups)), groups, metric=metric)
        held[report.groups] += (report.intervals[:, 0] <= truth) & (truth <= report.intervals[:, 1])
        held[-1] += report.bound <= truth if metric == "accuracy" else report.bound >= truth
    return held / runs


def test_accuracy_intervals_and_the_bound_reach_their_coverage():
    random = np.random.default_rng(1)
    assert coverage(lambda count: random.random(count) < 0.8, 0.8, [5, 20, 60], 400, "accuracy").min() >= 0.95
    # One group's coverage can be summed exactly, for every true accuracy.
    ends = np.array([group_report(np.arange(20) < k, np.ones(20)).intervals[0] for k in range(21)])
    assert ends[7] == pytest.approx(tuple(stats.binomtest(7, 20).proportion_ci()))
    truths = np.linspace(0, 1, 201)[:, None]
    held = (ends[:, 0] <= truths) & (truths <= ends[:, 1])
    assert (stats.binom.pmf(np.arange(21), 20, truths) * held).sum(1).min() >= 0.95


@pytest.mark.parametrize("errors", [stats.chi2(1), stats.lognorm(1)], ids=["chi2", "lognormal"])
def test_loss_intervals_and_the_bound_reach_their_coverage_on_skewed_losses(errors):
    random = np.random.default_rng(2)
    held = coverage(lambda n: 1 + errors.rvs(n, random), errors.mean(), [10, 30, 200], 400, "absolute_error")
    assert held.min() >= 0.95


def test_a_loss_interval_narrows_to_the_normal_one():
    errors = np.random.default_rng(3).random(20_000)
    report = group_report(
        errors + 0.5, np.full(len(errors), 0.5), np.zeros(len(errors), int), metric="squared_error"
    )
    assert np.ptp(report.intervals) == pytest.approx(2 * 1.96 * stats.sem(errors**2), rel=0.02)


def test_the_table_and_the_plot_show_the_worst_group_first():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    report = group_report(LOGITS, CHANCES, np.where(np.arange(90) < 3, "tiny", SITES))
    lines = str(report).splitlines()
    assert repr(report) == str(report) and "too few samples" in lines[-1]
    assert [line.split()[0] for line in lines[1:-1]] == [*report.groups, "Overall"]
    ax = report.plot(figure.subplots())
    assert [label.get_text().split()[0] for label in ax.get_yticklabels()] == report.groups
    assert ax.yaxis_inverted() and (ax.lines[0].get_xdata() == report.scores).all()


@pytest.mark.parametrize("labels", [[-1, 1], [1, 2]])
@pytest.mark.parametrize("kind", [bool, int, float])
def test_zeros_and_ones_are_not_compared_with_two_other_labels(labels, kind):
    predictions, targets = np.array([0, 0, 1, 1], kind), np.array(labels)[[0, 1, 1, 1]]
    with pytest.raises(ValueError, match="pass classes"):
        group_report(predictions, targets)
    assert group_report(predictions, targets, classes=labels).overall == 0.75
    as_labels = group_report(predictions, targets, classes=[0, *labels])
    assert as_labels.overall == np.mean(predictions == targets)


EXPECTED = pd.Series(LABELS == Y).groupby(SITES).mean().to_dict()
NAMED = pd.DataFrame(MATRIX[:, ::-1], columns=["yes", "no"])
DAYS = np.array(["2024-01-01", "2024-02-01"], "datetime64[ns]")


@pytest.mark.parametrize(
    ("predictions", "targets", "options"),
    [
        (NAMED, pd.get_dummies(WORDS[Y]), {}),
        (NAMED.to_numpy(), pd.get_dummies(WORDS[Y]), {"classes": ["yes", "no"]}),
        (NAMED.to_numpy(), pd.get_dummies(WORDS[Y])[["yes", "no"]], {}),
        (NAMED.set_axis(["1", "0"], axis=1), Y, {}),
        (pd.DataFrame(MATRIX).add_prefix("p"), Y, {}),
        (WORDS[LABELS], pd.get_dummies(WORDS[Y]), {}),
        (LABELS, pd.get_dummies(WORDS[Y]), {}),
        (LABELS + 1, pd.get_dummies(Y + 1), {}),
        (LABELS, WORDS[Y], {"classes": WORDS}),
        (2 * LABELS - 1, Y, {"classes": [0, 1]}),
        (WORDS[LABELS].astype(bytes), pd.array(WORDS[Y]), {}),
        (pd.Series(LABELS, dtype="Int8"), pd.Series(Y == 1, dtype="boolean"), {}),
        (DAYS[LABELS], list(pd.to_datetime(DAYS[Y])), {}),
        (pd.Series(LABELS), pd.Series(Y, 500 - np.arange(90)), {}),
    ],
)
def test_labels_are_compared_by_value(predictions, targets, options):
    assert by_group(group_report(predictions, targets, SITES, **options)) == pytest.approx(EXPECTED)


THREE = np.arange(90) % 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2 * LABELS - 1, Y), "coded otherwise"),
        ((2 * LABELS - 1, 0 * Y), "coded otherwise"),
        ((THREE, THREE + 1), "coded otherwise"),
        ((THREE + 1, THREE), "coded otherwise"),
        ((THREE, 2 * THREE + 1), "coded otherwise"),
        ((np.char.upper(WORDS[LABELS]), WORDS[Y]), "coded otherwise"),
        ((NAMED.add_prefix("p_"), WORDS[Y]), "pass classes"),
        ((NAMED.set_axis([1, 2], axis=1), Y), "pass classes"),
        ((MATRIX[Y == 0], Y[Y == 0] + 1), "from 0 or from 1"),
        ((np.eye(4)[THREE], THREE + 1), "from 0 or from 1"),
        ((["a", "b"], ["a", np.nan]), "missing"),
        ((pd.Series(LABELS), pd.Series(Y)[::-1]), "another order"),
        ((LABELS, pd.Series(Y), pd.Series(SITES)[::-1]), "another order"),
        ((LABELS, pd.Series(Y), {"site": pd.Series(SITES)[::-1]}), "another order"),
        ((10.3 + 10 * Y, 10 + 10 * Y, SITES), "pass metric"),
    ],
)
def test_a_doubtful_reading_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        group_report(*arguments)


def test_rows_may_lack_a_class():
    assert group_report(np.eye(4)[THREE], THREE + 1, classes=range(1, 5)).overall == 1
    assert group_report(np.eye(9)[THREE + 1], THREE + 1).overall == 1
    assert group_report([0, 1, 5, 2], [0, 1, 1, 2]).overall == 0.75


@pytest.mark.parametrize("predictions", [LABELS, CHANCES, MATRIX])
def test_samples_without_a_label_are_left_out(predictions):
    kept = (SITES != "north") & (np.arange(90) > 9)
    report = group_report(predictions, np.where(kept, Y, -100), SITES)
    assert by_group(report) == pytest.approx(
        pd.Series(LABELS == Y)[kept].groupby(SITES[kept]).mean().to_dict()
    )
    assert report.sizes.sum() == kept.sum()
    assert group_report([0.5, 1.5], [-100, 2.5], [0, 0]).overall == 101.5 / 2


@pytest.mark.parametrize("mean", [3, 50, 1000])
def test_counts_need_a_metric(mean):
    random = np.random.default_rng(4)
    counts, errors = random.poisson(mean, 90), random.integers(-1, 2, 90)
    with pytest.raises(ValueError, match="pass metric"):
        group_report(counts + errors, counts, SITES)
    assert group_report(counts + errors, counts, SITES, metric="absolute_error").overall == abs(errors).mean()
    digits, guesses = random.integers(10, size=(2, 90))
    assert group_report(guesses, digits).overall == (guesses == digits).mean()


@pytest.mark.parametrize("form", [np.asarray, pd.Series, list, lambda days: {"day": pd.Series(days)}])
def test_dates_and_missing_groups_are_shown_as_such(form):
    days = np.append(DAYS, np.datetime64("NaT"))[[0, 1, 1, 2, 2, 2]]
    lines = str(group_report([0, 1, 0, 1, 0, 1], [0, 1, 1, 0, 1, 1], form(days))).splitlines()
    assert [line.split()[:3] for line in lines[1:4]] == [
        ["(missing)", "3", "0.333"],
        ["2024-02-01", "2", "0.500"],
        ["2024-01-01", "1", "1.000"],
    ]
