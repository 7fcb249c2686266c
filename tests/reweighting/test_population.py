"""Groups are compared by value, and the missing ones are one group."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from drotorch.reweighting import WorstGroup
from drotorch.reweighting.population import population_of

DAYS, BIG = ["2020-01-02", None, "2020-01-01", None], 2**60
DATES = (datetime(2020, 1, 1), datetime(2020, 1, 2))


def numbered(groups):
    population = population_of(torch.ones(len(groups)), groups, len(groups))
    return population.groups.tolist(), population.names


@pytest.mark.parametrize(
    ("groups", "names"),
    [
        ([10, None, 2, float("nan")], (2, 10)),
        (["b", pd.NA, "a", pd.NaT], ("a", "b")),
        (["b", np.float32("nan"), 3, np.datetime64("NaT", "ns")], (3, "b")),
        (np.array([10, np.nan, 2, np.nan], np.float32), (2, 10)),
        (np.ma.masked_equal([10, 0, 2, 0], 0), (2, 10)),
        (torch.tensor([10, torch.nan, 2, torch.nan], dtype=torch.bfloat16), (2, 10)),
        (pd.Series([BIG + 1, None, BIG, None], [3, 2, 1, 0], "Int64"), (BIG, BIG + 1)),
        (pd.Categorical(["b", None, "a", None], ["z", "b", "a"]), ("a", "b")),
        (pd.array([True, None, False, None]), (False, True)),
        (pd.DataFrame({"site": ["b", None, "a", np.nan]}), ("a", "b")),
        (np.array(DAYS, "datetime64[ns]"), DATES),
        (np.array(DAYS, "datetime64[ns]")[:, None], DATES),
        (pd.Series(pd.to_datetime(DAYS)), DATES),
        (
            np.array([2, "NaT", 1, "NaT"], "timedelta64[ns]"),
            (np.timedelta64(1, "ns"), np.timedelta64(2, "ns")),
        ),
    ],
)
def test_missing_labels_are_one_group_that_comes_last(groups, names):
    assert numbered(groups) == ([1, 2, 0, 2], (*names, None))
    assert WorstGroup()(torch.tensor([1.0, 2.0, 3.0, 6.0]), groups) == 4


def test_equal_numbers_are_one_group_and_text_is_another():
    codes, names = numbered([1, 1.0, np.uint8(1), torch.tensor(1.0), "1", "None", None])
    assert codes == [0, 0, 0, 0, 1, 2, 3] and names == (1, "1", "None", None)


def test_each_column_keeps_its_values_and_may_be_missing():
    frame = pd.DataFrame({"id": [BIG + 1, BIG, BIG, BIG], "dose": [0.5, np.nan, 0.5, np.nan]})
    assert numbered(frame) == ([2, 1, 0, 1], ((BIG, 0.5), (BIG, None), (BIG + 1, 0.5)))


def test_labels_without_an_order_are_refused():
    with pytest.raises(TypeError, match="got set"):
        numbered({"a", "b"})
