"""Other names for two functions of `dates`."""

from drotorch.tabular.dates import are_dates, may_be_dates

__all__ = ["are_dates", "may_be_dates"]
