"""Each example runs, and prints a result that shows it has learned."""

import re
import runpy
import subprocess
from pathlib import Path

import pytest

from tests.support.paths import ROOT, TORCHRUN

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "examples"


def figures(text):
    return [float(number) for number in re.findall(r"\d\.\d{3}$", text, re.MULTILINE)]


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(name):
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return figures(capsys.readouterr().out)

    return run


def test_plain_loop(example):
    assert example("plain_loop")[-1] < 0.25 and list(Path("runs/plain-loop").iterdir())


def test_digits_cnn(example):
    *losses, accuracy = example("digits_cnn")
    assert losses == sorted(losses) and losses[2] < 1.1 and accuracy > 0.94


@pytest.mark.filterwarnings("ignore:::lightning")
def test_lightning_module(example):
    assert example("lightning_module")[-1] > 0.9


def test_augmented_images(example):
    assert example("augmented_images")[-1] > 0.8


def test_token_transformer(example):
    assert example("token_transformer")[-1] > 0.95


def test_two_moons(example):
    ordinary, robust = example("two_moons")
    assert robust < ordinary / 1.5 and Path("two_moons.png").exists()


def test_ddp_loop_nears_the_closed_form():
    command = [*TORCHRUN, "--nproc-per-node=2", EXAMPLES / "ddp_loop.py"]
    out = subprocess.run(command, capture_output=True, text=True, check=True, timeout=240).stdout
    # An exact fit has four weights of 1, so the worst case is (radius · 2)².
    assert figures(out) == [pytest.approx(0.16, abs=0.01)]
