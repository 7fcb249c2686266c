"""Which rows the report scores: the latest periods, whole groups or random rows, and a note on which."""

from collections import Counter
from typing import Any

import numpy as np

from drotorch.common.ranks import Ranks
from drotorch.tabular import pooling
from drotorch.tabular.cells import shown
from drotorch.tabular.pooling import ByPart
from drotorch.tabular.table import counted, listed

# Of fewer groups, one is too much to lose from training, and too little to score.
FEWEST_GROUPS = 5


def latest_periods(
    times: ByPart, strata: ByPart, fraction: float, name: str, notes: list[str], ranks: Ranks
) -> ByPart | None:
    """Marks the latest rows, but for those of a class that would have no training row.

    Rows of one time stay together. None if that leaves no rows on one side.
    """
    own = np.concatenate(list(times.values()))
    count = int(ranks.sum(len(own)))
    wanted = max(count - round(fraction * count), 2)
    (cut,) = pooling.order_statistics(own, [wanted - 1], ranks)
    before, through = ranks.sums(int((own < cut).sum()), int((own <= cut).sum()))
    possible = [kept for kept in (through, before) if 2 <= kept < count]
    if not possible:
        notes.append(f"{shown(name)} has too few times to hold out the latest, so random rows are held out.")
        return None
    keeps_cut = min(possible, key=lambda kept: abs(kept - wanted)) == through
    held = {number: part > cut if keeps_cut else part >= cut for number, part in times.items()}

    trained = np.concatenate([strata[number][~marks] for number, marks in held.items()])
    known = np.concatenate(ranks.gather(np.unique(trained)))
    new = {number: ~np.isin(part, known) for number, part in strata.items()}
    text = f"{shown(name)} is a time, so the latest rows are held out. --text denies that."
    if late := int(ranks.sum(sum(map(np.count_nonzero, new.values())))):
        text += f" Rows of a class that begins so late are trained on ({late:,})."
    notes.append(text)
    return {number: marks & ~new[number] for number, marks in held.items()}


def whole_groups(labels: ByPart, strata: ByPart, fraction: float, seed: int, ranks: Ranks) -> ByPart | None:
    """Marks the rows of random groups. Every class keeps training rows. None if no groups suit."""
    own: Counter[tuple[str, int]] = Counter()
    for number, part in labels.items():
        own.update(zip(part.tolist(), strata[number].tolist(), strict=True))
    groups: dict[str, Counter[int]] = {}
    remaining: Counter[int] = Counter()
    for found in ranks.gather(own):
        for (label, stratum), count in found.items():
            groups.setdefault(label, Counter())[stratum] += count
            remaining[stratum] += count
    if len(groups) < FEWEST_GROUPS:
        return None

    names, chosen, held = sorted(groups), set(), 0
    wanted = fraction * remaining.total()
    for place in np.random.default_rng(seed).permutation(len(names)):
        sizes = groups[names[place]]
        comes_closer = held + sizes.total() / 2 < wanted
        if comes_closer and all(count < remaining[stratum] for stratum, count in sizes.items()):
            chosen.add(names[place])
            held += sizes.total()
            remaining.subtract(sizes)
    marks = {number: np.array([label in chosen for label in part], bool) for number, part in labels.items()}
    idle_ranks = ranks.sum(all(part.all() for part in marks.values()))
    return None if held < wanted / 4 or idle_ranks else marks


def groups_note(trained: Any, held: Any, ranks: Ranks) -> str:
    """Whether the held-out rows' groups are new. The arguments are this rank's labels, or None if unknown."""
    found = ranks.gather((set(trained), set(() if held is None else held)))
    known, scored = (set().union(*sets) for sets in zip(*found, strict=True))
    if not scored:
        return "The held-out rows name no groups, so they may be of groups that were trained on."
    if not (seen := scored & known):
        return (
            f"The scores are of {counted(len(scored), 'whole group')} ({listed(sorted(scored), 3)}) "
            f"that the model was not trained on. It was trained on {len(known):,} others."
        )
    which = (
        "Rows of the same groups"
        if seen == scored
        else f"{len(seen):,} of the {len(scored):,} held-out groups"
    )
    return (
        f"{which} were trained on and scored, so the scores do not show how the model does on new groups. "
        "For that, pass their rows to --test."
    )
