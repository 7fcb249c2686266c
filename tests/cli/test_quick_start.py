"""--help waits for no heavy package, and the lazy names of `drotorch` behave as imported ones."""

import subprocess
import sys

import pytest

import drotorch
from tests.support.paths import ROOT


def output_of(code):
    return subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True, text=True
    ).stdout


def test_help_loads_no_numerical_package():
    code = (
        "import atexit, sys; atexit.register(lambda: print({'numpy', 'torch'} & set(sys.modules)));"
        "from drotorch.cli import main; main(['train', '--help'])"
    )
    assert output_of(code).endswith("set()\n")


@pytest.mark.slow
def test_subpackages_are_attributes_and_the_names_load_no_extras():
    code = (
        "import sys, drotorch; drotorch.optim.HalpernOptimizer; drotorch.fit;"
        "print({'sklearn', 'pandas', 'tensorboard'} & set(sys.modules))"
    )
    assert output_of(code) == "set()\n"


def test_every_public_name_is_found_and_listed():
    found = {}
    exec("from drotorch import *", found)
    assert set(drotorch.__all__) <= found.keys() & set(dir(drotorch))
    assert not hasattr(drotorch, "fitt")
