"""Checks the flags that concern the data before any is read, and hands them to `tabular`."""

from argparse import Namespace

from drotorch.common.ranks import ONE_RANK, Ranks
from drotorch.tabular.inputs import Inputs, prepared_inputs
from drotorch.tabular.models.base import risk_named
from drotorch.tabular.models.catalogue import kind_of, model_options
from drotorch.tabular.parts import is_folder
from drotorch.tabular.table import SINGLE_FLAGS, ReadOptions


def read_options(flags: Namespace) -> ReadOptions:
    names = (*SINGLE_FLAGS, "missing", "not_missing")
    return ReadOptions(**{name: getattr(flags, name) for name in names})


def read_inputs(flags: Namespace, ranks: Ranks = ONE_RANK) -> Inputs:
    if flags.model is not None:
        model_options(flags.model, vars(flags))  # A mistake in a flag should not wait for a large file.
    if flags.reweight:
        risk_named(flags.reweight)
    if flags.no_recalibrate and not flags.validate:
        raise ValueError("--no-recalibrate applies only with --validate, whose rows recalibrate the model")
    if not is_folder(flags.data):
        ranks = ONE_RANK  # Every rank reads the whole file.
    elif flags.model == "portfolio":
        raise ValueError("--model portfolio needs its periods in one file, and does not read a folder")
    if ranks.size > 1 and flags.model is not None and kind_of(flags.model).task is None:
        raise ValueError(
            f"--model {flags.model} is a network, and only linear models share a folder's rows under "
            "torchrun: give it one file, or run one process"
        )
    return prepared_inputs(flags, read_options(flags), ranks)
