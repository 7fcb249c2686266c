"""Linear programmes as Lagrangians, and the PDLP in HiGHS."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from drotorch.projections import Box
from scripts.benchmarks.saddle_types import Saddle


def _read(path: Path) -> Any:
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.readModel(str(path))
    model = solver.getLp()
    model.integrality_ = []
    if model.sense_ == highspy.ObjSense.kMaximize:
        model.col_cost_, model.offset_ = -np.array(model.col_cost_), -model.offset_
        model.sense_ = highspy.ObjSense.kMinimize
    solver.passModel(model)
    return solver


def _one_sided(model: Any) -> tuple[Any, np.ndarray, np.ndarray]:
    """Signed copies of the rows, their right sides, and each multiplier's lower bound: −∞ for an equation."""
    lower, upper = np.array(model.row_lower_), np.array(model.row_upper_)
    above, below = np.isfinite(lower), np.isfinite(upper) & (lower != upper)
    identity = sparse.eye(len(lower), format="csr")
    least = np.concatenate([np.where(lower == upper, -np.inf, 0)[above], np.zeros(below.sum())])
    return sparse.vstack([identity[above], -identity[below]]), np.append(lower[above], -upper[below]), least


def programme(path: Path) -> Saddle:
    """c·x + y·(b − Ax), judged as PDLP judges: by the relative primal residual, dual residual and gap."""
    model = _read(path).getLp()
    (rows, b, least), entries = _one_sided(model), model.a_matrix_
    columns = (entries.value_, entries.index_, entries.start_)
    A = (rows @ sparse.csc_matrix(columns, shape=(model.num_row_, model.num_col_))).tocsr()
    transposed, c, offset = A.T.tocsr(), np.array(model.col_cost_), model.offset_
    lower, upper = np.array(model.col_lower_), np.array(model.col_upper_)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)

    def error(x: np.ndarray, y: np.ndarray) -> float:
        x, y = np.clip(x, lower, upper), np.maximum(y, least)
        reduced = c - transposed @ y
        at_lower, at_upper = np.maximum(reduced, 0) * has_lower, np.minimum(reduced, 0) * has_upper
        primal = c @ x + offset
        dual = (
            b @ y + lower[has_lower] @ at_lower[has_lower] + upper[has_upper] @ at_upper[has_upper] + offset
        )
        errors = (
            np.linalg.norm(np.maximum(b - A @ x, least)) / (1 + np.linalg.norm(b)),
            np.linalg.norm(reduced - at_lower - at_upper) / (1 + np.linalg.norm(c)),
            abs(primal - dual) / (1 + abs(primal) + abs(dual)),
        )
        return float(np.max(errors))

    start = np.clip(0, lower, upper), np.zeros(len(b))
    sets = Box(lower, upper), Box(least, np.inf)
    return Saddle(
        path.stem, "wild", "float64", start, sets, lambda x, y: (c - transposed @ y, b - A @ x), error
    )


def pdlp(path: Path, iterations: int, tol: float) -> dict[str, Any]:
    """Its iterations, whether it passed its own test, and our error at the point where it stopped."""
    import highspy

    solver = _read(path)
    settings = {"solver": "pdlp", "presolve": "off", "pdlp_iteration_limit": iterations, "kkt_tolerance": tol}
    for name, value in settings.items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"this HiGHS does not take {name}={value}")
    solver.run()
    (rows, _, least), solution = _one_sided(solver.getLp()), solver.getSolution()
    multipliers = np.maximum(rows @ np.array(solution.row_dual), least)
    count = solver.getInfo().pdlp_iteration_count
    # HiGHS marks a run that passed PDLP's test as unknown if it fails its own, stricter one.
    stopped = count < iterations - 1 and solver.getModelStatus().name in ("kOptimal", "kUnknown")
    error = programme(path).error(np.array(solution.col_value), multipliers)
    return {"iterations": count, "passed": stopped, "error": error}


def programme_files(data: Path | None) -> list[Path]:
    return [] if data is None else sorted((data / "lp").glob("*.mps"))


def linear_programmes(data: Path | None) -> list[Saddle]:
    return [programme(path) for path in programme_files(data)]
