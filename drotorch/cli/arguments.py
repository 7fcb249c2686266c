"""The commands' flags."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from drotorch import __version__
from drotorch.common import checks
from drotorch.tabular.models.catalogue import BUILT_IN_DATA, MODELS, OPTION_DEFAULTS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # A new flag would break a script that abbreviates an old one.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"drotorch: error: {message} (see {self.prog} --help)\n")


def _checked(check: Callable[..., Any], convert: Callable[[str], Any], **limits: Any) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            value = convert(text)
        except ValueError:
            value = text
        try:
            return check("it", value, **limits)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


_real = _checked(checks.number, float, minimum=-math.inf)
_nonnegative = _checked(checks.number, float)
_positive = _checked(checks.number, float, strict=True)
_share = _checked(checks.fraction, float)
_count = _checked(checks.count, int)
_whole = _checked(checks.count, int, minimum=0)


def _radius(text: str) -> float | str:
    return text if text == "auto" else _nonnegative(text)


def _label_cost(text: str) -> float | str:
    return text if text == "auto" else _checked(checks.number, float, strict=True, finite=False)(text)


def _test_fraction(text: str) -> float:
    return _nonnegative(text) and _share(text)


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"it must be one character, tab or space, got {text!r}")
    return mark


def _decimal(text: str) -> str:
    if (mark := {"point": ".", "comma": ","}.get(text, text)) not in (".", ","):
        raise argparse.ArgumentTypeError(f"it must be point or comma, got {text!r}")
    return mark


def _several(parse: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    return lambda text: [parse(part) for part in text.split(",")]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="drotorch", description="Train, apply and evaluate distributionally robust models.")
    parser.add_argument("--version", action="version", version=f"drotorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, add_flags, purpose in (
        ("train", _add_train, "train a robust model, and compare it with an ordinary one"),
        ("predict", _add_predict, "apply a saved model to new rows"),
        ("evaluate", _add_evaluate, "show how a saved model holds up as the data shifts"),
    ):
        command = commands.add_parser(name, help=purpose, description=f"{purpose.capitalize()}.")
        add_flags(command)
        command.add_argument("--overwrite", action="store_true", help="replace earlier output")
        command.add_argument("--traceback", action="store_true", help="show where an error arose")
        _add_reading(command.add_argument_group("reading files", "Each is detected where the file shows it."))
    return parser


def _add_train(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "data",
        nargs="?",
        default=BUILT_IN_DATA[0],
        metavar="DATA",
        help=f"a file, a folder of parts, or {', '.join(BUILT_IN_DATA)}",
    )
    add("--target", metavar="COLUMN", help="its name, or its number from 1 (default: the last column)")
    add("--model", help=f"{', '.join(MODELS)} or MODULE:FUNCTION (default: one that suits the target)")
    add(
        "--radius",
        type=_radius,
        metavar="R|auto",
        help="the Wasserstein radius (default: 0.1, or less where that is useless; portfolio 0.001)",
    )
    add(
        "--norm", choices=("1", "2", "inf"), default="2", help="the norm of a row's perturbation (default: 2)"
    )
    scaling = parser.add_mutually_exclusive_group().add_argument
    scaling("--no-standardize", action="store_true", help="keep the columns' own units")
    scaling("--standardize", action="store_true", help="standardise every number, even sparse counts")
    add(
        "--max-categories",
        type=_count,
        metavar="N",
        help="indicators for a text column's N commonest values (default: all frequent ones, up to 2,000)",
    )
    held_out = parser.add_mutually_exclusive_group().add_argument
    held_out("--test-fraction", type=_test_fraction, default=0.2, metavar="F", help="held out (default: 0.2)")
    held_out("--test", metavar="FILE", help="a file of held-out rows")
    add(
        "--validate",
        metavar="FILE",
        help="labelled rows from after the shift, to choose settings and to recalibrate on",
    )
    add("--no-recalibrate", action="store_true", help="with --validate, save the model as it was trained")
    add("--seed", type=_whole, default=0, metavar="S", help="fixes the split and the training (default: 0)")
    add("--out", type=Path, metavar="DIR", help="the run's folder (default: a new one under runs)")
    add("--resume", action="store_true", help="continue a network from its checkpoint in --out")
    add("--json", action="store_true", help="print one JSON object in place of the table")

    columns = parser.add_argument_group("columns", "Each takes names or numbers, and may be repeated.")
    for flag, purpose in (
        ("--drop", "leave out"),
        ("--immovable", "use, but let no shift change"),
        ("--group", "the rows' groups or times, to choose settings on and to report by"),
        ("--text", "treat as categories"),
        ("--numeric", "treat as numbers, even if they look like identifiers"),
    ):
        columns.add_argument(flag, action="append", default=[], metavar="A,B", help=purpose)
    _add_model_options(parser.add_argument_group("settings of particular models"))


def _add_model_options(group: Any) -> None:
    def add(name: str, purpose: str, **settings: Any) -> None:
        default = OPTION_DEFAULTS[name]
        shown = (
            "" if default is None else f" (default: {default[0] if isinstance(default, list) else default})"
        )
        group.add_argument(f"--{name.replace('_', '-')}", help=purpose + shown, **settings)

    unbounded: dict[str, Any] = {"check": checks.number, "convert": float, "finite": False}
    add("tol", "the relative duality gap to reach, or a network's residual", type=_nonnegative, metavar="T")
    add("label_cost", "linear classifiers: the cost of one wrong label", type=_label_cost, metavar="K|auto")
    add("class_weight", "linear classifiers: give every class the same total weight", choices=("balanced",))
    add(
        "reweight",
        "an ambiguity set of row weights: cvar:TAIL, chi2:R, kl:R, tv:R, spectral:A,B,..., or group, "
        "to which group:C adds C/sqrt(n) for a group of n rows",
        metavar="SET",
    )
    add("ridge", "linear models: the weight of a ridge term", type=_nonnegative)
    add("max_iter", "linear models: the most steps", type=_count, metavar="N")
    add("quantile", "quantile: the level", type=_share, metavar="Q")
    add("delta", "huber: where the loss turns linear", type=_positive)
    add("risk_aversion", "portfolio: the weight of the CVaR", type=_positive, metavar="A")
    add("tail", "portfolio: the share of outcomes in the CVaR", type=_share)
    add("min_weight", "portfolio: each asset's least weight", type=_real, metavar="W")
    add("max_weight", "portfolio: each asset's greatest weight", type=_real, metavar="W")
    add(
        "lowest_return",
        "portfolio, with --norm 1: no shift takes a return below this",
        type=_real,
        metavar="R",
    )
    add(
        "task",
        "networks: what the target is, if not what it looks like",
        choices=("classification", "regression"),
    )
    add("order", "networks: the Wasserstein order", type=_checked(**unbounded, minimum=1), metavar="P")
    add(
        "certified",
        "networks, with --order inf --norm inf: train on this share of the interval bound, such as 0.3",
        type=_nonnegative,
        metavar="SHARE",
    )
    add(
        "passes",
        "networks: the budget, in gradients of every row. An epoch is two passes with a radius, and else "
        "one (default: 100, or more for few rows)",
        type=_count,
        metavar="N",
    )
    add("batch_size", "networks: rows in a batch", type=_count, metavar="N")
    add(
        "estimator",
        "networks: how gradients are estimated (default: minibatch)",
        choices=("page", "minibatch"),
    )
    add("lr", "networks: Adam's learning rate (default: automatic)", type=_positive)
    add("hidden", "mlp, orthogonal: the hidden layers' widths", type=_several(_count), metavar="N,N")
    add("loss", "networks: your own per-sample loss", metavar="MODULE:FUNCTION")


def _add_saved_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("saved", type=Path, metavar="MODEL", help="a run's folder, or its model.npz")
    parser.add_argument(
        "data", metavar="DATA", help=f"a file, a folder of parts, or {', '.join(BUILT_IN_DATA)}"
    )
    parser.add_argument("--model", metavar="MODULE:FUNCTION", help="your own network, as in training")


def _add_predict(parser: argparse.ArgumentParser) -> None:
    _add_saved_model(parser)
    parser.add_argument("--out", type=Path, metavar="FILE", help="a CSV file (default: standard output)")
    parser.add_argument(
        "--keep", action="append", default=[], metavar="A,B", help="columns to copy to the output"
    )


def _add_evaluate(parser: argparse.ArgumentParser) -> None:
    _add_saved_model(parser)
    add = parser.add_argument
    add("--loss", metavar="MODULE:FUNCTION", help="your own loss, as in training")
    add(
        "--radii", type=_several(_nonnegative), metavar="R,R", help="default: 0 to 4 times the model's radius"
    )
    add(
        "--group",
        action="append",
        default=[],
        metavar="A,B",
        help="columns to report by (default: those of training)",
    )
    add("--plot", type=Path, metavar="FILE", help="save the curve as PNG, SVG or PDF")
    add("--json", action="store_true", help="print one JSON object in place of the table")


def _add_reading(group: Any) -> None:
    add = group.add_argument
    add("--encoding", metavar="NAME", help="such as cp1251 or gbk")
    add("--delimiter", type=_delimiter, metavar="MARK", help="one character, tab or space")
    add("--decimal", type=_decimal, metavar="point|comma", help="the decimal mark")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-rows", type=_whole, default=0, metavar="N", help="lines above the table")
    add("--sheet", metavar="NAME", help="the worksheet of an Excel file")
    add("--table", metavar="N|TITLE", help="which of several dated tables in one file (default: the first)")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="further text that marks a missing value",
    )
    add("--not-missing", action="append", default=[], metavar="TEXT", help="text such as NA that is a value")
    kinds = ("returns", "percent", "gross", "prices", "cumulative", "cumulative-percent")
    add("--values", choices=kinds, help="portfolio: what the file holds")
    add("--row-order", choices=("oldest-first", "newest-first"), help="portfolio: how the rows run")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="portfolio, --group: how to read 01/02/03")
