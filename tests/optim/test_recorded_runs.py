"""A change to the optimizer's structure must not change its iterates."""

import json

import pytest

from tests.support.paths import FIXTURES
from tests.support.recorded_runs import RUNS, iterates_of

RECORDED = json.loads((FIXTURES / "recorded-runs.json").read_text())


@pytest.mark.parametrize("name", RUNS)
def test_a_run_gives_its_recorded_iterates(name):
    # Another processor rounds differently.
    assert iterates_of(name) == pytest.approx(RECORDED[name], rel=1e-6, abs=1e-8)
