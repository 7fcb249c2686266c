"""The train command's inputs from a folder of parts, of which each rank reads its own."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from drotorch.cli import sources
from drotorch.cli.folder_samples import sampled, strata_of
from drotorch.cli.inputs import Inputs, pictures_of, problem, spec_for, target_name
from drotorch.common.ranks import Ranks
from drotorch.tabular import pooling
from drotorch.tabular.models.base import Rows
from drotorch.tabular.models.catalogue import kind_of, model_options
from drotorch.tabular.parts import Part, dealt, merged_notes, read_parts
from drotorch.tabular.pooling import ByPart
from drotorch.tabular.preparation import Preparation, Roles
from drotorch.tabular.shared_preparation import prepare_parts
from drotorch.tabular.table import Table, counted, listed
from drotorch.tabular.target import Target, holds_classes
from drotorch.tabular.totals import in_order


def read_folder_inputs(flags: Namespace, ranks: Ranks) -> Inputs:
    _refuse_unsupported(flags, ranks)
    options = replace(sources.read_options(flags), known_names=[flags.target] if flags.target else [])
    parts = read_parts(Path(flags.data), options, ranks)
    names = min(ranks.gather((parts[0].number, list(parts[0].table.columns))))[1]
    labels = _target_sample(parts, names, flags, ranks)
    name, task, target = problem(labels, flags, next(iter(labels.columns)))
    assert target is not None
    with ranks.agreeing():
        found = {part.number: _labelled(part, target) for part in parts}
    strata = {number: strata_of(y[rows], task) for number, (rows, y) in found.items()}
    held = pooling.drawn(
        strata, _held_out_counts(0.0 if flags.test else flags.test_fraction), [flags.seed, 0], ranks
    )
    train_rows = {number: rows[~held[number]] for number, (rows, _) in found.items()}
    sizes = {number: len(rows) for number, rows in train_rows.items()}
    with ranks.agreeing():
        if not any(sizes.values()):
            raise ValueError(f"no training row is in {listed([part.path.name for part in parts])}")
    if ranks.sum(sum(sizes.values())) < 2:
        raise ValueError(f"{flags.data}: it has only one row to learn from")

    roles = Roles(flags.drop, flags.immovable, flags.text, flags.numeric)
    preparation, X, notes = prepare_parts(
        parts, train_rows, names, target, roles, not flags.no_standardize, ranks
    )
    train = Rows(X, np.concatenate([found[number][1][rows] for number, rows in train_rows.items()]))
    tests = {}
    with ranks.agreeing():
        for part in parts:
            rows, y = found[part.number]
            with part.named_in_errors() as table:
                rows = rows[held[part.number]]
                tests[part.number] = Rows(preparation.features(table, rows), y[rows])
    read = (
        f"Read {counted(int(ranks.sum(len(parts))), 'part')}{f' on {ranks.size} ranks' * (ranks.size > 1)}."
    )
    notes = [read, *labels.notes, *notes]
    notes += merged_notes(in_order({part.number: (part.path, part.table.notes) for part in parts}, ranks))
    if flags.test:
        tests = _test_parts(flags, preparation, notes, ranks)
    validation = None
    with ranks.agreeing():
        if flags.validate:
            validation, more = sources.labelled(flags.validate, replace(options, table=None), preparation)
            notes += [f"{flags.validate}: {note}" for note in more]

    share, test = sampled(train, sizes, tests, task, flags.seed, notes, ranks)
    return Inputs(
        spec=spec_for(flags, name, task, preparation, notes),
        preparation=preparation,
        train=train,
        test=test,
        validation=validation,
        features=X.shape[1] if labels.sparse is None else labels.sparse.shape[1] - _from_one(parts, ranks),
        pictures=pictures_of(labels, preparation),
        notes=notes,
        lines=_lines(parts, train_rows, ranks),
        times=None,
        groups_are_domains=False,
        share=share,
    )


def _refuse_unsupported(flags: Namespace, ranks: Ranks) -> None:
    if flags.model is not None:
        model_options(flags.model, vars(flags))
    if flags.model == "portfolio":
        raise ValueError("--model portfolio needs its periods in one file, and does not read a folder")
    if flags.group or (flags.reweight or "").lower() == "group":
        flag = "--group" if flags.group else "--reweight group"
        raise ValueError(f"{flag} is not supported on a folder of parts: join them into one file")
    if ranks.size > 1 and flags.model is not None and kind_of(flags.model).task is None:
        raise ValueError(
            f"--model {flags.model} is a network, and only linear models share a folder's rows under "
            "torchrun: give it one file, or run one process"
        )


def _target_sample(parts: list[Part], names: list[str], flags: Namespace, ranks: Ranks) -> Table:
    """Enough of the target's column to tell what it holds, with every label if it may hold classes."""
    heading = pooling.pooled(parts, {part.number: np.arange(0) for part in parts}, names, ranks)
    name = target_name(heading, flags)
    rows = pooling.sampled_rows({part.number: np.arange(len(part.table)) for part in parts}, 1, ranks)
    sample = pooling.pooled(parts, rows, [name], ranks)
    task = (flags.model and kind_of(flags.model).task) or flags.task
    if task == "regression" or (task is None and not holds_classes(sample, name)):
        return sample
    for part in parts:
        rows[part.number] = np.union1d(rows[part.number], pooling.first_labels(part.table, name))
    return pooling.pooled(parts, rows, [name], ranks)


def _labelled(part: Part, target: Target) -> tuple[np.ndarray, np.ndarray]:
    with part.named_in_errors() as table:
        if pooling.filled(table, target.name, target.classes or ()).any():
            return target.read(table, target.name)
        table.note("Left out all rows, as none has a target.")
        return np.arange(0), np.zeros(len(table), int)


def _held_out_counts(fraction: float) -> Callable[[np.ndarray], np.ndarray]:
    """Every class keeps a training row."""
    return lambda sizes: np.minimum(np.round(fraction * sizes), np.maximum(sizes - 1, 0))


def _test_parts(
    flags: Namespace, preparation: Preparation, notes: list[str], ranks: Ranks
) -> dict[int, Rows]:
    """This rank's share of --test. A file is one part, which rank 0 holds."""
    with ranks.agreeing():
        paths = sources.paths_of(flags.test)
    own = dealt([*map(Path, paths)], ranks) if len(paths) > 1 else range(ranks.rank == 0)
    options, found = replace(sources.read_options(flags), table=None), {}
    with ranks.agreeing():
        for number in own:
            if made := sources.from_part(paths[number], options, preparation, preparation.labelled):
                found[number] = Rows(*made[0]), (Path(paths[number]), made[1])
    if not ranks.sum(len(found)):
        raise ValueError(f"{flags.test}: it has no rows of data")
    notes += merged_notes(in_order({number: more for number, (_, more) in found.items()}, ranks))
    return {number: rows for number, (rows, _) in found.items()}


def _lines(parts: list[Part], rows: ByPart, ranks: Ranks) -> np.ndarray:
    """The rows' lines, counted on from one part to the next."""
    lengths = dict(in_order({part.number: (part.number, part.table.lines.max()) for part in parts}, ranks))
    before = dict(zip(lengths, np.cumsum([0, *lengths.values()]), strict=False))
    return np.concatenate([before[part.number] + part.table.lines[rows[part.number]] for part in parts])


def _from_one(parts: list[Part], ranks: Ranks) -> bool:
    """Whether no LIBSVM part has the index 0."""
    return not ranks.sum(sum(0 in part.table.sparse.indices for part in parts))
