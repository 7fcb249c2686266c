"""Scores for each group, from any model's predictions."""

from drotorch.evaluation.groups.report import GroupReport, group_report

__all__ = ["GroupReport", "group_report"]
