"""The bounded samples of a folder's prepared rows that every rank gets."""

import numpy as np

from drotorch.cli.inputs import Share
from drotorch.common.ranks import Ranks
from drotorch.tabular.models.base import Rows, joined
from drotorch.tabular.pooling import drawn
from drotorch.tabular.totals import in_order

MOST_ROWS, MOST_ENTRIES, FEWEST_ROWS, FEWEST_OF_A_CLASS = 50_000, 5_000_000, 1000, 10


def strata_of(y: np.ndarray, task: str | None = None) -> np.ndarray:
    return y if task == "classification" else np.zeros(len(y), int)


def sampled(
    train: Rows,
    sizes: dict[int, int],
    tests: dict[int, Rows],
    task: str,
    seed: int,
    notes: list[str],
    ranks: Ranks,
) -> tuple[Share, Rows | None]:
    """The share, and the held-out rows for rank 0 to score. `sizes` counts each part's rows in `train`.

    One process samples its training rows too, so that it chooses the same settings as many.
    """
    own_test = joined([*tests.values()] or [train.taken(np.arange(0))])
    count, entries, test_count = map(int, ranks.sums(len(train.y), train.X.size, len(own_test.y)))
    most = min(MOST_ROWS, max(FEWEST_ROWS, MOST_ENTRIES * count // max(entries, 1)))
    share = Share(_sample(train, sizes, task, most, seed, ranks), count, own_test, test_count)
    if len(share.sample.y) < count:
        portrayed = ", and the worst case is described," * (ranks.size > 1)
        notes.append(f"Settings are chosen{portrayed} on a sample of {len(share.sample.y):,} training rows.")
    if ranks.size == 1 or not test_count:
        return share, own_test if test_count else None
    test = _sample(own_test, {number: len(rows.y) for number, rows in tests.items()}, None, most, seed, ranks)
    if len(test.y) < test_count:
        notes.append(
            f"Any worst-case accuracy or risk, and TensorBoard's curve, are from a sample of {len(test.y):,} "
            f"held-out rows. The other scores are of all {test_count:,}."
        )
    return share, test


def _sample(rows: Rows, sizes: dict[int, int], task: str | None, most: int, seed: int, ranks: Ranks) -> Rows:
    """About `most` of all ranks' rows, and for a classification some of every class."""

    def wanted(totals: np.ndarray) -> np.ndarray:
        return np.minimum(totals, np.maximum(FEWEST_OF_A_CLASS, np.round(totals * most / totals.sum())))

    ends = np.cumsum([*sizes.values()], dtype=int)
    spans = {
        number: np.arange(end - size, end) for (number, size), end in zip(sizes.items(), ends, strict=True)
    }
    marks = drawn(
        {number: strata_of(rows.y[span], task) for number, span in spans.items()}, wanted, [seed, 1], ranks
    )
    return joined(
        in_order({number: rows.taken(span[marks[number]]) for number, span in spans.items()}, ranks)
    )
