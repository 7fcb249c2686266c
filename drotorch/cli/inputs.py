"""From the train command's flags to prepared rows and a model's specification."""

import math
from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from drotorch.cli import sources, splits
from drotorch.cli.groups import Groups, read_groups
from drotorch.tabular.cells import shown
from drotorch.tabular.models.base import Pictures, Rows, Spec, joined, risk_named
from drotorch.tabular.models.catalogue import BUILT_IN_DATA, kind_of, model_options
from drotorch.tabular.preparation import Preparation, Roles, locate, locate_all, prepare
from drotorch.tabular.returns.conversion import training_returns
from drotorch.tabular.returns.long_form import widened
from drotorch.tabular.table import Table, listed
from drotorch.tabular.target import Target, fit_classes, holds_classes


@dataclass(frozen=True)
class Share:
    """Of a folder: a `sample` of all training rows, this rank's held-out rows, and all ranks' counts."""

    sample: Rows
    samples: int
    own_test: Rows
    test_samples: int


@dataclass(frozen=True)
class Inputs:
    """`features` counts a LIBSVM file's unused indices too. `lines` and `times` are the training rows'.

    Groups are domains if they say where rows come from, so that leaving one out mimics a shift.
    Where ranks share a folder, `train` has this rank's rows, and `test` a bounded sample of all ranks'.
    """

    spec: Spec
    preparation: Preparation
    train: Rows
    test: Rows | None
    validation: Rows | None
    features: int
    pictures: Pictures
    notes: list[str]
    lines: np.ndarray
    times: np.ndarray | None
    groups_are_domains: bool
    share: Share | None = None

    @property
    def sample(self) -> Rows:
        """The training rows on which settings are chosen, which are the same on every rank."""
        return self.share.sample if self.share else self.train

    @property
    def samples(self) -> int:
        return self.share.samples if self.share else self.train.X.shape[0]

    @property
    def test_samples(self) -> int:
        if self.test is None:
            return 0
        return self.share.test_samples if self.share else self.test.X.shape[0]


def read_inputs(flags: Namespace) -> Inputs:
    if flags.model is not None:
        model_options(flags.model, vars(flags))  # A slip in a flag should not wait for a large file.
    needs_groups = bool(flags.reweight) and risk_named(flags.reweight).needs_groups
    if needs_groups and not flags.group:
        raise ValueError("--reweight group needs --group, the column that holds the groups")
    options = sources.read_options(flags)
    with sources.opened(
        flags.data, replace(options, known_names=[flags.target] if flags.target else [])
    ) as table:
        name, task, target = problem(table, flags)
        rows, y = (np.arange(len(table)), None) if target is None else target.read(table, target.name)
        roles, values = Roles(flags.drop, flags.immovable, flags.text, flags.numeric), None
        remembered: dict[str, Any] = {}
        if task == "portfolio" and table.sparse is None:
            table, rows, roles, values, remembered = _assets(table, roles)
        if len(rows) < 2:
            raise ValueError("it has only one row to learn from")
        grouping = _group_columns(table, task, flags)
        timeless = not locate_all(table, flags.text, "--text").isdisjoint(grouping)
        groups = read_groups(table, grouping, rows, timeless) if grouping else None
        if dropped := [name for name in grouping if target and name != target.name]:
            table.note(f"Took {listed(dropped)} for the groups, and not for a feature.")
            roles = replace(roles, drop=[*roles.drop, *dropped])
        times = None if groups is None or needs_groups else groups.times
        fraction = 0.0 if flags.test else flags.test_fraction
        marks = splits.held_out(task, len(rows), None if y is None else y[rows], fraction, flags.seed)
        if times is not None and fraction and y is not None:
            marks = splits.latest(times, fraction)
            text = f"{shown(grouping[0])} is a time, so the latest rows are held out. --text denies that."
            if task == "classification" and (new := ~np.isin(y[rows], y[rows[~marks]])).any():
                marks &= ~new
                text += f" Rows of a class that begins so late are trained on ({new.sum():,})."
            table.note(text)
        train_rows, test_rows = rows[~marks], rows[marks]
        preparation, X = prepare(table, train_rows, target, roles, not flags.no_standardize and y is not None)
        preparation.values = values
        preparation.flags |= remembered
        test = None
        if len(test_rows):
            test = Rows(
                preparation.features(table, test_rows),
                None if y is None else y[test_rows],
                _labels(groups, marks),
            )
    notes = table.notes

    def labelled(other: Table) -> Rows:
        found, names = Rows(*preparation.labelled(other)), [other.find(name) or "" for name in grouping]
        if target and grouping and all(names):
            usable = target.read(other, preparation.target_in(other))[0]
            return found._replace(groups=read_groups(other, names, usable, timeless).labels)
        if needs_groups:
            raise ValueError(f"it lacks the groups' column {listed(grouping)}")
        return found

    def further(path: str) -> Rows:
        pieces, more = sources.from_each(path, replace(options, table=None), preparation, labelled)
        notes.extend([f"{path}: {note}" for note in more if note not in notes])
        return joined(pieces)

    test = further(flags.test) if flags.test else test
    validation = further(flags.validate) if flags.validate else None
    if flags.test and flags.validate and Path(flags.test).resolve() == Path(flags.validate).resolve():
        notes.append("--test holds the rows that choose the settings, so its scores flatter.")
    features = X.shape[1] if table.sparse is None else table.sparse.shape[1] - (0 not in table.sparse.indices)
    return Inputs(
        spec=spec_for(flags, name, task, preparation, notes),
        preparation=preparation,
        train=Rows(X, None if y is None else y[train_rows], _labels(groups, ~marks)),
        test=test,
        validation=validation,
        features=features,
        pictures=pictures_of(table, preparation),
        notes=notes,
        lines=table.lines[train_rows],
        times=None if times is None else times[~marks],
        groups_are_domains=bool(grouping) and grouping == dropped and not needs_groups,
    )


def spec_for(flags: Namespace, name: str, task: str, preparation: Preparation, notes: list[str]) -> Spec:
    settings, target = model_options(name, vars(flags)), preparation.target
    settings |= {"label_cost": math.inf} if flags.label_cost == "auto" else {}
    usual_radius = 0.0 if flags.reweight else kind_of(name).radius
    if not preparation.movable.any():
        notes.append("Every column is immovable, so no shift can change a feature.")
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


def _group_columns(table: Table, task: str, flags: Namespace) -> list[str]:
    if flags.group and (task == "portfolio" or table.sparse is not None):
        raise ValueError("--group applies neither to a portfolio nor to a LIBSVM file")
    chosen = locate_all(table, flags.group, "--group")
    return [name for name in table.columns if name in chosen]


def _labels(groups: Groups | None, marks: np.ndarray) -> np.ndarray | None:
    return None if groups is None else groups.labels[marks]


def _assets(table: Table, roles: Roles) -> tuple[Table, np.ndarray, Roles, str, dict[str, Any]]:
    """A table of returns, its usable rows, the columns' roles, what the file held, and flags to remember."""
    parts = [
        part.strip() for item in roles.drop for part in ([item] if table.find(item) else item.split(","))
    ]
    # In a file with a row for each date and asset, --drop may name a column or an asset.
    columns = [name for name in map(table.find, parts) if name]
    wide = widened(table, columns, [name for name in map(table.find, roles.numeric) if name])
    drop = (
        roles.drop if wide is table else [part for part in parts if wide.find(part) or not table.find(part)]
    )
    dropped = locate_all(wide, drop, "--drop") | locate_all(wide, roles.text, "--text")
    returns = training_returns(wide, dropped, locate_all(wide, roles.numeric, "--numeric"))
    others = [name for name in wide.columns if name not in returns.assets]
    remembered = {"drop": columns} if columns or wide is not table else {}
    return (
        returns.table,
        returns.rows,
        Roles(others, roles.immovable, (), returns.assets),
        returns.values,
        remembered,
    )


def target_name(table: Table, flags: Namespace) -> str:
    if flags.target is not None:
        return locate(table, flags.target, "--target")
    dropped, grouping = locate_all(table, flags.drop, "--drop"), locate_all(table, flags.group, "--group")
    # Of several columns, one may well be the target, as in groups of sex and label.
    dropped |= grouping if len(grouping) == 1 else set()
    name = next((name for name in reversed(table.columns) if name not in dropped), "")
    return name or locate(table, "-1", "--target")


def problem(table: Table, flags: Namespace, name: str | None = None) -> tuple[str, str, Target | None]:
    """The model's name, the task and the target. `name` is the target's, if it is known already."""
    task = flags.task if flags.model is None else kind_of(flags.model).task or flags.task
    if task == "portfolio":
        if flags.target is not None:
            raise ValueError("--target does not apply to a portfolio: every column is an asset's returns")
        return flags.model, task, None
    for option in ("values", "date_order", "row_order"):
        if getattr(flags, option):
            raise ValueError(f"--{option.replace('_', '-')} applies to --model portfolio only")
    name = name or target_name(table, flags)
    guessed = task is None and flags.data not in BUILT_IN_DATA
    task = task or ("classification" if holds_classes(table, name) else "regression")
    target = fit_classes(table, name) if task == "classification" else Target(name)
    what = "a number" if target.classes is None else f"with the labels {listed(target.classes, 10)}"
    numbered = guessed and target.classes and len(target.classes) > 2 and not table.words(name).any()
    advice = f" To predict a number, pass {'--task regression' if flags.model else '--model least-squares'}."
    table.note(f"The target is {shown(name)}, {what}." + (advice if numbered else ""))
    return flags.model or ("logistic" if task == "classification" else "least-squares"), task, target


def pictures_of(table: Table, preparation: Preparation) -> Pictures:
    shape = table.shape
    if shape is None or np.prod(shape) != len(preparation.scale):
        return None
    scale, center = torch.tensor(preparation.scale), torch.tensor(preparation.center)
    return lambda features: (features * scale + center).view(-1, *shape)
