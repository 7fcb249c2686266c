"""From a file or a folder to prepared rows and a model's specification."""

import math
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.tabular import holdout, pooling, splits
from drotorch.tabular.cells import shown
from drotorch.tabular.grouping import Grouping, class_names
from drotorch.tabular.models.base import Examples, Spec, ToImages, joined, risk_named
from drotorch.tabular.models.catalogue import BUILT_IN_DATA, kind_of, model_options
from drotorch.tabular.parts import Parts, Result, is_folder, merged_notes, own_parts, read_parts
from drotorch.tabular.pooling import ByPart, in_order
from drotorch.tabular.preparation import Encoding, Preparation, Roles, locate, locate_all, prepare
from drotorch.tabular.returns.preparation import ReturnsPreparation, find_assets
from drotorch.tabular.saved_read_options import read_further
from drotorch.tabular.splits import strata_of
from drotorch.tabular.table import ReadOptions, Table, counted, listed
from drotorch.tabular.target import Target, fit_classes, holds_classes

MOST_ROWS, MOST_ENTRIES, FEWEST_ROWS, FEWEST_OF_A_CLASS = 50_000, 5_000_000, 1000, 10


@dataclass
class Inputs:
    """`train` and `own_test` have this rank's rows. `samples` and `test_samples` count those of all ranks.

    Attributes:
        sample: The training rows on which settings are chosen, which are the same on every rank.
        times: The times of `sample`, if the groups are periods.
        test: The held-out rows. Where ranks share a folder, a bounded sample of them.
        features: Their number, with a LIBSVM file's unused indices.
        lines: Where the rows of `train` stand, counted on from one part to the next.
        groups_are_domains: Whether leaving a group out mimics a shift.
    """

    spec: Spec
    preparation: Preparation
    train: Examples
    sample: Examples
    samples: int
    times: np.ndarray | None
    features: int
    to_images: ToImages
    notes: list[str]
    lines: np.ndarray
    groups_are_domains: bool
    test: Examples | None = None
    own_test: Examples | None = None
    test_samples: int = 0
    validation: Examples | None = None


def from_each(
    source: str,
    options: ReadOptions,
    preparation: Preparation,
    work: Callable[[Table], Result],
    ranks: Ranks = ONE_RANK,
) -> tuple[dict[int, Result], list[str]]:
    """What `work` makes of each of this rank's parts, read as the training data was, and all parts' notes."""
    if is_folder(source) and preparation.target is None:
        raise ValueError(f"{source} is a folder, but a portfolio needs its periods in one file")
    read = partial(read_further, preparation=preparation)
    parts, results, notes = own_parts(source, preparation.reading(options), read, ranks), {}, {}
    with ranks.agreeing():
        for part in parts:
            with part.named_in_errors() as table:
                results[part.number], notes[part.number] = work(table), (part.path, table.notes)
    if not (found := in_order(notes, ranks)):
        raise ValueError(f"{source}: it has no rows of data")
    return results, merged_notes(found) if is_folder(source) else found[0][1]


def prepared_inputs(flags: Namespace, options: ReadOptions, ranks: Ranks) -> Inputs:
    """`ranks` share the parts, and must all call it."""
    known_names = [flags.target] if flags.target else []
    parts = read_parts(flags.data, replace(options, known_names=known_names), ranks)
    with nullcontext() if parts.file is None else parts.own[0].named_in_errors():
        inputs, tests, grouping = _split_and_prepare(parts, flags)
    notes, work = inputs.notes, partial(grouping.labelled, inputs.preparation)

    def further(source: str, readers: Ranks) -> dict[int, Examples]:
        pieces, more = from_each(source, replace(options, table=None), inputs.preparation, work, readers)
        notes.extend([f"{source}: {note}" for note in more if note not in notes])
        return pieces

    tests = further(flags.test, ranks) if flags.test else tests
    with ranks.agreeing():
        if flags.validate:
            inputs.validation = joined(list(further(flags.validate, ONE_RANK).values()))
    if flags.test and flags.validate and Path(flags.test).resolve() == Path(flags.validate).resolve():
        notes.append("--test holds the rows that choose the settings, so its scores are optimistic.")
    if not inputs.preparation.movable.any():
        notes.append("Every column is immovable, so no shift can change a feature.")
    own_test = inputs.own_test = joined([*tests.values()] or [inputs.train.taken(np.arange(0))])
    inputs.test_samples = int(ranks.sum(own_test.X.shape[0]))
    inputs.test = own_test if inputs.test_samples else None
    has_sites = (
        grouping.names and inputs.times is None and not grouping.are_classes(inputs.preparation.target)
    )
    if has_sites and inputs.test_samples:
        notes.append(holdout.groups_note(inputs.train.groups, own_test.groups, ranks))
    if inputs.test_samples and ranks.size > 1:
        strata = {number: strata_of(rows.y) for number, rows in tests.items()}
        places = _sampled(strata, inputs.train, flags.seed, ranks)
        inputs.test = joined(
            in_order({number: own_test.taken(rows) for number, rows in places.items()}, ranks)
        )
        if len(inputs.test.y) < inputs.test_samples:
            notes.append(
                "Any worst-case accuracy, risk, group score or TensorBoard curve is from a sample of "
                f"{len(inputs.test.y):,} held-out rows. The other scores are of all {inputs.test_samples:,}."
            )
    return inputs


def _split_and_prepare(parts: Parts, flags: Namespace) -> tuple[Inputs, dict[int, Examples], Grouping]:
    """The inputs so far, the held-out rows of each part, and the columns of the groups."""
    ranks, (head, name) = parts.ranks, _target_sample(parts, flags)
    model, task, target = _problem(head, flags, name)
    notes, roles = head.notes, Roles(flags.drop, flags.immovable, flags.text, flags.numeric)
    found = parts.each(lambda table, _: _targets(table, target, may_be_empty=parts.file is None))
    rows = {number: usable for number, (usable, _) in found.items()}
    y = {number: values for number, (_, values) in found.items()}
    values, remembered = None, dict[str, Any]()
    if task == "portfolio" and head.sparse is None:
        head, rows[0], roles, values, remembered = find_assets(head, roles)
        y[0] = np.zeros(len(rows[0]))
        parts = replace(parts, own=[replace(parts.own[0], table=head)], file=head)
    if ranks.sum(sum(map(len, rows.values()))) < 2:
        raise ValueError(f"{Path(flags.data)}: it has only one row to learn from")

    grouping = _grouping(parts, target, flags)
    groups = _groups(parts, grouping, target, rows, y)
    dropped = [name for name in grouping.names if target and name != target.name]
    roles = replace(roles, drop=[*roles.drop, *dropped])
    _note_groups(head, grouping, dropped, flags)
    times = {n: own.times for n, own in groups.items() if own.times is not None and not grouping.reweighted}
    strata = {number: strata_of(own, task) for number, own in y.items()}
    fraction = 0.0 if flags.test else flags.test_fraction
    labels = {number: own.labels for number, own in groups.items()}
    groups_are_domains = bool(dropped) and grouping.names == dropped and not grouping.reweighted
    notes += _time_notes(groups, grouping, fraction)
    held = None
    if times and fraction:
        held = holdout.latest_periods(times, strata, fraction, grouping.names[0], notes, ranks)
    elif groups_are_domains and fraction:
        held = holdout.whole_groups(labels, strata, fraction, flags.seed, ranks)
    if held is None:
        held = splits.held_out(parts, strata, task, fraction, flags.seed)
    train_rows = _unmarked(rows, held)
    with ranks.agreeing():
        if not any(map(len, train_rows.values())):
            raise ValueError(f"no training row is in {listed([part.path.name for part in parts.own])}")

    encoding = Encoding(
        bool(target) and not flags.no_standardize, not flags.standardize, flags.max_categories
    )
    preparation, X = prepare(parts, train_rows, target, roles, encoding, notes)
    if target is None:
        preparation = ReturnsPreparation(**vars(preparation))
    preparation.values = values
    preparation.flags |= remembered
    preparation.group_columns, preparation.timeless_groups = grouping.names, grouping.timeless
    train = Examples(X, _stacked(y, held) if target else None, _stacked(labels, held))

    def held_out_rows(table: Table, number: int) -> Examples:
        marks = held[number]
        features = preparation.features(table, rows[number][marks])
        return Examples(
            features, y[number][marks] if target else None, labels[number][marks] if labels else None
        )

    tests = parts.each(held_out_rows)
    starts = pooling.offsets(parts.each(lambda table, _: table.lines.max()), ranks)
    lines = parts.each(lambda table, number: starts[number] + table.lines[rows[number]])
    inputs = Inputs(
        spec=_spec(flags, model, task, preparation),
        preparation=preparation,
        train=train,
        sample=train,
        samples=int(ranks.sum(X.shape[0])),
        times=_stacked(times, held),
        features=X.shape[1] if head.sparse is None else head.sparse.shape[1] - _counts_from_one(parts),
        to_images=_image_restorer(head, preparation),
        notes=notes,
        lines=_stacked(lines, held),
        groups_are_domains=groups_are_domains,
    )
    if parts.file is None:
        _summarise_folder(inputs, parts, _unmarked(strata, held))
    return inputs, tests, grouping


def _note_groups(head: Table, grouping: Grouping, dropped: list[str], flags: Namespace) -> None:
    if grouping.names and not flags.group:
        head.note("Took the classes for the groups. --group names others.")
    if dropped:
        head.note(f"Took {listed(dropped)} for the groups, and not for a feature.")


def _unmarked(values: ByPart, marks: ByPart) -> ByPart:
    return {number: own[~marks[number]] for number, own in values.items()}


def _stacked(values: ByPart, held: ByPart) -> Any:
    """The values of this rank's training rows, or None if there are no values."""
    return np.concatenate(list(_unmarked(values, held).values())) if values else None


def _targets(table: Table, target: Target | None, may_be_empty: bool) -> tuple[np.ndarray, np.ndarray]:
    """The usable rows, and their targets, which are zeros for a portfolio."""
    if target is None:
        return np.arange(len(table)), np.zeros(len(table))
    if may_be_empty and not pooling.filled(table, target.name, target.classes or ()).any():
        table.note("Left out all rows, as none has a target.")
        return np.arange(0), np.zeros(0, int)
    rows, values = target.read(table, target.name)
    return rows, values[rows]


def _time_notes(groups: dict[int, splits.Groups], grouping: Grouping, fraction: float) -> list[str]:
    """What was made of the groups' columns, unless the choice of held-out rows will say so."""
    if (found := next(iter(groups.values()), None)) is None:
        return []
    notes, name = [*found.missing, *found.notes], shown(grouping.names[0])
    if found.times is not None and grouping.reweighted:
        notes.append(f"{name} is a time, but --reweight group weighs its periods without regard to order.")
    elif found.times is not None and not fraction:
        notes.append(f"{name} is a time, and is cut into periods. --text denies that.")
    return notes


def _summarise_folder(inputs: Inputs, parts: Parts, strata: ByPart) -> None:
    """Gathers the parts' notes, and samples the training rows. One rank does too, to choose as many would."""
    ranks, notes, train = parts.ranks, inputs.notes, inputs.train
    shared = f" on {ranks.size} ranks" if ranks.size > 1 else ""
    notes.insert(0, f"Read {counted(int(ranks.sum(len(parts.own))), 'part')}{shared}.")
    notes += merged_notes(in_order({part.number: (part.path, part.table.notes) for part in parts.own}, ranks))
    places = _sampled(strata, train, inputs.spec.seed, ranks)
    inputs.sample = joined(in_order({number: train.taken(rows) for number, rows in places.items()}, ranks))
    if (times := inputs.times) is not None:
        inputs.times = np.concatenate(
            in_order({number: times[rows] for number, rows in places.items()}, ranks)
        )
    if (count := len(inputs.sample.y)) < inputs.samples:
        also = ", and the worst case is described," if ranks.size > 1 else ""
        notes.append(f"Settings are chosen{also} on a sample of {count:,} training rows.")


def _sampled(strata: ByPart, train: Examples, seed: int, ranks: Ranks) -> ByPart:
    """Places among this rank's rows, with some of every stratum. The wider `train` is, the fewer they are."""
    count, entries = map(int, ranks.sums(len(train.y), train.X.size))
    most = min(MOST_ROWS, max(FEWEST_ROWS, MOST_ENTRIES * count // max(entries, 1)))

    def wanted(totals: np.ndarray) -> np.ndarray:
        return np.minimum(totals, np.maximum(FEWEST_OF_A_CLASS, np.round(totals * most / totals.sum())))

    marks = pooling.drawn(strata, wanted, [seed, 1], ranks)
    spans = pooling.split_like(np.arange(sum(map(len, strata.values()))), strata)
    return {number: span[marks[number]] for number, span in spans.items()}


def _counts_from_one(parts: Parts) -> bool:
    """Whether no LIBSVM part has the index 0."""
    return not parts.ranks.sum(sum(0 in part.table.sparse.indices for part in parts.own))


def _heading(parts: Parts) -> Table:
    """A table in which to look up the columns that flags name."""
    if parts.file is not None:
        return parts.file
    return pooling.pooled(parts, {part.number: np.arange(0) for part in parts.own}, parts.names)


def group_columns(table: Table, target: Target | None, given: list[str]) -> list[str]:
    """Those that --group names, in the table's order."""
    if given and (target is None or table.sparse is not None):
        raise ValueError("--group applies neither to a portfolio nor to a LIBSVM file")
    chosen = locate_all(table, given, "--group")
    return [name for name in table.columns if name in chosen]


def _grouping(parts: Parts, target: Target | None, flags: Namespace) -> Grouping:
    table = _heading(parts)
    names = group_columns(table, target, flags.group)
    timeless = not locate_all(table, flags.text, "--text").isdisjoint(names)
    reweighted = bool(flags.reweight) and risk_named(flags.reweight).needs_groups
    if names or not reweighted:
        return Grouping(names, timeless, reweighted)
    if target is None or target.classes is None:
        raise ValueError("for a regression, --reweight group needs --group, the column that holds the groups")
    return Grouping([target.name], timeless=True, reweighted=True)


def _groups(
    parts: Parts, grouping: Grouping, target: Target | None, rows: ByPart, y: ByPart
) -> dict[int, splits.Groups]:
    if not grouping.names:
        return {}
    if grouping.are_classes(target):
        return {number: splits.Groups(class_names(target, own)) for number, own in y.items()}
    return splits.groups_of(parts, grouping.names, rows, grouping.timeless)


def _target_sample(parts: Parts, flags: Namespace) -> tuple[Table, str | None]:
    """Enough rows to tell what the target holds, with every label if it may hold classes, and its name."""
    if parts.file is not None:
        return parts.file, None
    name = _target_name(_heading(parts), flags)
    rows = pooling.sampled_rows(parts.each(lambda table, _: np.arange(len(table))), 1, parts.ranks)
    sample = pooling.pooled(parts, rows, [name])
    task = (flags.model and kind_of(flags.model).task) or flags.task
    if task == "regression" or (task is None and not holds_classes(sample, name)):
        return sample, name
    rows = parts.each(lambda table, number: np.union1d(rows[number], pooling.first_labels(table, name)))
    return pooling.pooled(parts, rows, [name]), name


def _spec(flags: Namespace, name: str, task: str, preparation: Preparation) -> Spec:
    settings, target = model_options(name, vars(flags)), preparation.target
    settings |= {"label_cost": math.inf} if flags.label_cost == "auto" else {}
    usual_radius = 0.0 if flags.reweight else kind_of(name).radius
    return Spec(
        name=name,
        task=task,
        outputs=len(target.classes) if target and target.classes else 1,
        radius=usual_radius if flags.radius in (None, "auto") else flags.radius,
        norm=float(flags.norm),
        movable=preparation.movable,
        seed=flags.seed,
        options=settings,
    )


def _target_name(table: Table, flags: Namespace) -> str:
    if flags.target is not None:
        return locate(table, flags.target, "--target")
    dropped, grouping = locate_all(table, flags.drop, "--drop"), locate_all(table, flags.group, "--group")
    # Of several columns, one may well be the target, as in groups of sex and label.
    dropped |= grouping if len(grouping) == 1 else set()
    name = next((name for name in reversed(table.columns) if name not in dropped), "")
    return name or locate(table, "-1", "--target")


def _problem(table: Table, flags: Namespace, name: str | None) -> tuple[str, str, Target | None]:
    """The model's name, the task and the target. `name` is the target's, if it is known already."""
    task = flags.task if flags.model is None else kind_of(flags.model).task or flags.task
    if task == "portfolio":
        if flags.target is not None:
            raise ValueError("--target does not apply to a portfolio: every column is an asset's returns")
        return flags.model, task, None
    if flags.date_order and not flags.group:
        raise ValueError("--date-order applies to --model portfolio only, or to the dates of --group")
    for option in ("values", "row_order"):
        if getattr(flags, option):
            raise ValueError(f"--{option.replace('_', '-')} applies to --model portfolio only")
    name = name or _target_name(table, flags)
    guessed = task is None and flags.data not in BUILT_IN_DATA
    task = task or ("classification" if holds_classes(table, name) else "regression")
    target = fit_classes(table, name) if task == "classification" else Target(name)
    what = "a number" if target.classes is None else f"with the labels {listed(target.classes, 10)}"
    numbered = guessed and target.classes and len(target.classes) > 2 and not table.words(name).any()
    advice = f" To predict a number, pass {'--task regression' if flags.model else '--model least-squares'}."
    table.note(f"The target is {shown(name)}, {what}." + (advice if numbered else ""))
    return flags.model or ("logistic" if task == "classification" else "least-squares"), task, target


def _image_restorer(table: Table, preparation: Preparation) -> ToImages:
    shape = table.shape
    if shape is None or np.prod(shape) != len(preparation.scale):
        return None
    scale, center = torch.tensor(preparation.scale), torch.tensor(preparation.center)
    return lambda features: (features * scale + center).view(-1, *shape)
