"""Running one measurement apart from the rest, and printing tables."""

import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any


def isolated(work: Callable[[], Any], timeout: float) -> Any:
    """The result of `work` in a forked process, or a string that says why there is none."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def run() -> None:
        warnings.simplefilter("ignore")
        try:
            sender.send(work())
        except NotImplementedError:
            sender.send("")
        except Exception as error:
            sender.send(f"failed ({type(error).__name__})")

    process = context.Process(target=run)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(timeout) else f"over {timeout:g}"
    except EOFError:
        return "crashed"
    finally:
        process.kill()
        process.join()


def timed(work: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(*args, **kwargs), time.perf_counter() - start


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def header(*columns: str) -> None:
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: Any) -> None:
    print(
        "|",
        " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )
