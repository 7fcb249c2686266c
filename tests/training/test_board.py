"""What TensorBoard shows of names, curves, histograms and resumed runs."""

import html
import math
import re
from contextlib import closing

import pytest
import torch
from tensorboard.backend.event_processing import event_accumulator, plugin_event_accumulator
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.custom_scalar import layout_pb2, metadata

from drotorch.training.board import Board
from tests.support.training_job import held_out, problem, train


def events_in(folder):
    return event_accumulator.EventAccumulator(str(folder)).Reload()


def test_names_in_a_table_stay_text(tmp_path):
    names = [
        "**a**",
        "_b_",
        "c_d_e",
        "[f](g)",
        "<i>",
        "&amp;",
        "h\\",
        "\\|",
        "j\nk",
        "``l``",
        "<http://m>",
        "#",
    ]
    with closing(Board(tmp_path)) as board:
        board.table("names", ("*name*", "place"), [*zip(names, range(99), strict=False), ("\udce9", "")])
    page = markdown_to_safe_html(
        events_in(tmp_path).Tensors("names/text_summary")[0].tensor_proto.string_val[0]
    )
    cells = re.findall(r"<t[dh]>([^<]*)</t[dh]>", page)
    assert list(map(html.unescape, cells[::2])) == ["*name*", *names, "\\udce9"]


@pytest.mark.parametrize(
    ("radii", "factor", "steps"),
    [
        ([0, 0.001, 0.004, 1], 1000, [0, 1, 4, 1000]),
        ([0.5, 0.5001], 10000, [5000, 5001]),
        ([0.002, 0.003, 1], 1000, [2, 3, 1000]),
        ([0, 1e-200, 1], 10**15, [0, 10**15]),
        ([1, 1e200], 1, [1]),
    ],
)
def test_each_radius_has_a_step_of_its_own(tmp_path, radii, factor, steps):
    with closing(Board(tmp_path)) as board:
        board.curve("curve", ("loss",), [(radius, 1.0) for radius in radii])
    assert [event.step for event in events_in(tmp_path).Scalars(f"curve/loss_by_radius_x{factor}")] == steps


def test_the_last_layout_has_every_band_of_the_folder(tmp_path):
    for index, names in enumerate((["a"], ["b", "c"])):
        with closing(Board(tmp_path)) as board:
            for name in names:
                board.curve(name, ("low", "high"), [(1.0, 0.1, 0.2)], {"loss": ("low", "high")})
        in_order(tmp_path, index)
    saved = events_in(tmp_path).Tensors(metadata.CONFIG_SUMMARY_TAG)[-1].tensor_proto.string_val[0]
    bands = [category.chart[0].margin.series[0] for category in layout_pb2.Layout.FromString(saved).category]
    assert [band.upper for band in bands] == [f"{name}/high_by_radius_x100" for name in "abc"]


def test_a_histogram_leaves_out_what_is_not_finite(tmp_path):
    with closing(Board(tmp_path)) as board:
        for step, values in enumerate(([math.nan], [1, math.inf, math.nan, 2], [1e30])):
            board.histogram("values", torch.tensor(values), step)
    found = event_accumulator.EventAccumulator(str(tmp_path), {"histograms": 0}).Reload().Histograms("values")
    assert [(event.step, event.histogram_value.num) for event in found] == [(1, 2), (2, 1)]


def in_order(folder, index):
    """Files are read in the order of their names, which tell the time to a second only."""
    (file,) = folder.glob("events.*")
    file.rename(folder / f"{index}.tfevents")


@pytest.mark.parametrize("first_resumes", [False, True])
def test_a_run_that_died_and_resumed_shows_each_step_once(tmp_path, first_resumes):
    options = {"passes": None, "epochs": 4, "validation": held_out(), "checkpoint_every": 4}
    train(problem(), tmp_path / "straight", None, log_dir=tmp_path / "straight", **options)
    dying = problem()
    dying.register_forward_hook(lambda *_: 1 / 0 if dying.passes > 7 else None)
    with pytest.raises(ZeroDivisionError):
        train(dying, tmp_path, None, log_dir=tmp_path / "log", resume=first_resumes, **options)
    in_order(tmp_path / "log", 0)
    train(problem(), tmp_path, None, log_dir=tmp_path / "log", **options)
    for tag in ("progress/objective", "validation/loss"):
        steps = [event.step for event in events_in(tmp_path / "straight").Scalars(tag)]
        served = plugin_event_accumulator.EventAccumulator(str(tmp_path / "log")).Reload()
        assert [event.step for event in served.Tensors(tag)] == steps
        assert [event.step for event in events_in(tmp_path / "log").Scalars(tag)] == steps
