"""Puts random one-line faults into the code, in memory, and counts those that the quick tests notice.

python -m scripts.checks.mutants --count 150 --seed 0
"""

import argparse
import builtins
import gc
import importlib
import json
import os
import signal
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import Any

import pytest

from scripts.checks.mutations import Mutant, digest, edited, mutants_of, with_probes

SOURCES = (
    "evaluation/certification/**/*.py",
    "evaluation/attacks/allocation.py",
    "bound_propagation/crown/*.py",
    "bound_propagation/lipschitz.py",
    "linear/solvers/duality/*.py",
    "linear/losses/*.py",
    "linear/problem.py",
    "training/run.py",
    "reweighting/*.py",
    "objectives/**/*.py",
    *(f"linear/model_selection/{name}.py" for name in ("search", "trials", "splits", "scoring", "grid")),
)
# Of training/run.py, only the functions that prove bounds.
BOUNDS = (
    "Assessment",
    "._evaluate",
    "._assess",
    "_to_bounds",
    "_proven",
    "_max_decrease",
    "_projection_error",
)
TESTS = (
    "linear/test_*.py",
    "reweighting/test_*.py",
    "objectives/test_*.py",
    "evaluation/test_*.py",
    "training/test_bounds.py",
    "training/test_fit.py",
    "training/test_*_values.py",
)
LIBRARIES = (
    "torch",
    "torch._dynamo",
    "cvxpy",
    "pandas",
    "sklearn.linear_model",
    "sklearn.utils.estimator_checks",
)
PYTEST = ("-q", "-m", "not slow", "--assert=plain", "--tb=no", "-p", "no:cacheprovider")
# For each test file, a digest of its text, and each test's seconds and the statements that it reaches.
RECORD = Path("build/mutants/reached.json")
REPORT = RECORD.with_name(f"report-{os.getpid()}.json")


def matching(folder: str, patterns: tuple[str, ...]) -> list[str]:
    return sorted({str(path) for pattern in patterns for path in Path(folder).glob(pattern)})


def all_mutants() -> Iterator[Mutant]:
    for path in matching("drotorch", SOURCES):
        for mutant in mutants_of(path):
            if not path.endswith("training/run.py") or any(name in mutant.name for name in BOUNDS):
                yield mutant


def in_a_fork(sources: dict[str, Any], work: Callable[[], object]) -> Any:
    """The result of `work` in a process that imports `sources` in place of their files. None if it dies."""
    if (child := os.fork()) == 0:
        try:
            original = SourceFileLoader.get_code

            def get_code(loader: SourceFileLoader, name: str) -> Any:
                source = sources.get(os.path.relpath(loader.path))
                return original(loader, name) if source is None else compile(source, loader.path, "exec")

            SourceFileLoader.get_code = get_code  # type: ignore[method-assign, assignment]
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            REPORT.write_text(json.dumps(work()))
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    result = json.loads(REPORT.read_text()) if REPORT.exists() else None
    REPORT.unlink(missing_ok=True)
    return result


class Recorder:
    """A pytest plugin that notes what each passing test reaches."""

    def __init__(self) -> None:
        self.reached: set[str] = set()
        self.tests: dict[str, Any] = {}
        self.failed: set[str] = set()

    def pytest_runtest_logstart(self) -> None:
        self.reached.clear()
        self.start = time.process_time()

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if report.failed:
            self.failed.add(report.nodeid)
            print(f"fails without a mutant, so it is left out: {report.nodeid}", file=sys.stderr)
        elif report.when == "teardown" and report.nodeid not in self.failed:
            self.tests[report.nodeid] = time.process_time() - self.start, sorted(self.reached)

    def run(self, paths: list[str]) -> dict[str, Any]:
        vars(builtins)["_reached_"] = self.reached.add
        if pytest.main([*PYTEST, *paths], [self]) == pytest.ExitCode.INTERRUPTED:
            raise RuntimeError("pytest cannot collect the tests")
        return self.tests


def recorded_tests() -> dict[str, tuple[float, set[str]]]:
    """Runs only the test files that have changed since they were recorded."""
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    digests = {path: digest(Path(path).read_text()) for path in matching("tests", TESTS)}
    if changed := [path for path in digests if path not in record or record[path][0] != digests[path]]:
        sources = {path: with_probes(path) for path in matching("drotorch", SOURCES)}
        if (tests := in_a_fork(sources, lambda: Recorder().run(changed))) is None:
            raise SystemExit("the tests could not be recorded")
        for path in changed:
            record[path] = digests[path], {name: tests[name] for name in tests if name.startswith(path)}
        RECORD.write_text(json.dumps(record))
    found = (test for path in digests for test in record[path][1].items())
    return {name: (seconds, set(reached)) for name, (seconds, reached) in found}


def tests_for(statement: str, tests: dict[str, tuple[float, set[str]]], budget: float) -> dict[str, float]:
    """The tests that reach a statement and fit the budget, cheapest first, with their seconds."""
    path, scope, _ = statement.split(":")
    # Constants and defaults are evaluated on import, so any test of their function, class or file may tell.
    for prefix in (statement, f"{path}:{scope}", path):
        names = [name for name, (_, keys) in tests.items() if any(key.startswith(prefix) for key in keys)]
        if names:
            break
    # Each further case of one test counts as dearer, or a long table would take the whole budget.
    cases: Counter[str] = Counter()
    costs = {}
    for name in sorted(names, key=lambda name: tests[name][0]):
        function = name.partition("[")[0]
        cases[function] += 1
        costs[name] = (tests[name][0] + 0.005) * cases[function]
    chosen = {}
    for name in sorted(names, key=costs.__getitem__):
        if tests[name][0] <= budget:
            chosen[name] = tests[name][0]
            budget -= chosen[name]
    return chosen


class Trial:
    """A pytest plugin that runs the chosen tests in order. One that hangs ends the process."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self.seconds, self.failure = seconds, ""

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items: list[pytest.Item]) -> None:
        by_name = {item.nodeid: item for item in items}
        items[:] = [by_name[name] for name in self.seconds if name in by_name]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        signal.setitimer(signal.ITIMER_PROF, 3 + 20 * self.seconds[nodeid])

    def pytest_runtest_logreport(self, report: pytest.TestReport | pytest.CollectReport) -> None:
        if report.failed:
            self.failure = report.nodeid

    pytest_collectreport = pytest_runtest_logreport

    def run(self) -> str:
        """The test that failed, if any did."""
        signal.setitimer(signal.ITIMER_PROF, 60)
        paths = sorted({name.partition("::")[0] for name in self.seconds})
        if paths and pytest.main([*PYTEST, "-x", *paths], [self]) == pytest.ExitCode.USAGE_ERROR:
            return "an import"
        return self.failure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="run these mutants in place of a random draw")
    parser.add_argument("--count", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--budget", type=float, default=3.0, help="processor seconds of tests for a mutant")
    parser.add_argument("--list", action="store_true", help="print the mutants, and run nothing")
    parser.add_argument("--edit", nargs=3, action="append", default=[], metavar=("FILE", "OLD", "NEW"))
    options = parser.parse_args()
    known = {mutant.name: mutant for mutant in all_mutants()}
    if unknown := set(options.names) - set(known):
        parser.error(f"no such mutants: {', '.join(sorted(unknown))}")
    # A draw by digest keeps most of its mutants when the code changes.
    drawn = sorted(known, key=lambda name: digest(f"{options.seed} {name}"))[: options.count]
    names = options.names if options.names or options.edit else sorted(drawn)
    mutants = [known[name] for name in names] + [edited(*edit) for edit in options.edit]
    if options.list:
        print(*mutants, sep="\n")
        return
    os.environ.update(OMP_NUM_THREADS="1", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1")
    for library in LIBRARIES:
        importlib.import_module(library)
    gc.freeze()
    RECORD.parent.mkdir(parents=True, exist_ok=True)
    tests, killed = recorded_tests(), 0
    for mutant in mutants:
        chosen = tests_for(mutant.statement, tests, options.budget)
        failure = in_a_fork({mutant.path: mutant.source()}, Trial(chosen).run)
        if failure == "":
            print(f"survived {mutant}\n    after {len(chosen)} tests", flush=True)
        else:
            killed += 1
            print(f"killed {mutant}\n    by {failure or 'a hang or a crash'}", flush=True)
    print(f"{killed} of {len(mutants)} killed, out of {len(known)} possible mutants")


if __name__ == "__main__":
    main()
