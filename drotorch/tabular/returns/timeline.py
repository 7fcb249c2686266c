"""Another name for a function of `dates`."""

from drotorch.tabular.dates import column_days

__all__ = ["column_days"]
