"""Rows that are shared out over processes, or that stay on the disk."""

import json
import tracemalloc

import numpy as np
import pytest
import torch

from drotorch.linear import WassersteinClassifier
from tests.support.paths import ROOT
from tests.support.processes import ModuleProcess
from tests.support.shared_rows_job import fits, searches


@pytest.mark.slow
def test_two_ranks_match_one_process_and_fail_together(tmp_path):
    processes = [
        ModuleProcess("tests.support.shared_rows_job", tmp_path, rank, cwd=ROOT) for rank in range(2)
    ]
    try:
        alone, scores, codes = fits(), searches(), [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert codes == [1, 0]  # Rank 1 left before the last fit.
    for errors in (first.pop("refusals"), second.pop("refusals")):
        assert all(word in error for word, error in errors.items()), errors
    for name, expected in scores.items():
        assert first["searches"][name] == pytest.approx(expected, rel=1e-2), name
    assert "rank 1 failed" in first.pop("error") and "NaN" in second.pop("error") and first == second
    for name, (objective, *proof) in alone.items():
        assert first[name][0] == pytest.approx(objective, rel=3e-2 if name == "sampled" else 1e-3), name
        assert not proof or (first[name][1] <= objective and first[name][2]), name


@pytest.mark.parametrize("dtype", [np.float64, np.float32, np.int16])
def test_a_mapped_array_is_never_copied_whole(tmp_path, monkeypatch, dtype):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "X.npy", (10 * rng.normal(size=(6000, 200))).astype(dtype))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")[:, 1:]
    y, weights, sizes, share = (
        X[:, 0] + 10 * rng.normal(size=6000) > 0,
        rng.integers(3, size=6000),
        [],
        torch.from_numpy,
    )
    monkeypatch.setattr(torch, "from_numpy", lambda array: sizes.append(array.size) or share(array))
    tracemalloc.start()
    model = WassersteinClassifier(radius=1.0).fit(X, y, weights)
    model.predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.size / 3 and max(sizes) < X.size / 3
    assert model.objective_ == pytest.approx(
        WassersteinClassifier(radius=1.0).fit(np.array(X), y, weights).objective_
    )
