"""A simulated second device, with and without float64."""

import json
import subprocess
import sys

import pytest

from tests.support.paths import ROOT


@pytest.mark.slow
def test_every_placement_trains_and_resumes_as_the_host_does_and_a_step_reads_once(tmp_path):
    """On a device without float64, which is the harder case."""
    command = [sys.executable, "-m", "tests.support.device_job", tmp_path, "without"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    results = json.loads(done.stdout)
    assert results["far"] == [pytest.approx(results["host"], rel=1e-3)] * 4
    assert results["reads"] == [1] * 12
    assert results["certified reads"] == [1, 1]
