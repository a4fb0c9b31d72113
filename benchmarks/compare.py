"""This checkout beside another, on the workloads: python -m benchmarks.compare OTHER [WORKLOAD ...]

A machine's speed drifts, so the two take turns at short runs, and the best run of each counts. Each has a process of
its own with an empty cache, and both read this checkout's sweep files. Neither's answers are checked here.
"""

import argparse
import math
import multiprocessing
import os
import sys
import tempfile
import time
import tomllib
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from benchmarks.product import ENGINES, WORKLOADS, workload_file

_HERE = Path(__file__).resolve().parent.parent


class Timing(NamedTuple):
    rate: float  # points a second, in the best run after the first
    wait: float  # how much longer the first run took, with imports and compiling
    engines: str


def _use_checkout(checkout: Path, cache: str) -> None:
    """Starts a process. It must not have imported jaxepi yet."""
    sys.path.insert(0, str(checkout))
    os.environ["JAXEPI_CACHE_DIR"] = cache
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    from jaxepi import cli

    if not Path(cli.__file__).is_relative_to(checkout / "jaxepi"):
        raise ImportError(f"jaxepi came from {cli.__file__}, and not from {checkout}")
    cli.tune_process(runs_here=True, needs_gpu=True)


def _run(workload: str, points: int, engine: str) -> str:
    """The engines that served the run."""
    import jaxepi

    with tempfile.TemporaryDirectory() as folder:
        results = jaxepi.run(
            workload_file(workload), folder, set={"sample.count": points}, engine=engine, quiet=True
        )
        return " and ".join(results.record["engines"])


def side_by_side(checkouts: list[Path], workload: str, points: int, rounds: int, engine: str) -> list[Timing]:
    """One timing for each checkout. Only one of them runs at a time."""
    seconds: list[list[float]] = [[] for _ in checkouts]
    engines = [""] * len(checkouts)
    with ExitStack() as stack:
        processes = []
        for checkout in checkouts:
            cache = stack.enter_context(tempfile.TemporaryDirectory())
            process = ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn"), _use_checkout, (checkout, cache)
            )
            processes.append(stack.enter_context(process))  # it starts with its first run
        for _ in range(1 + rounds):
            for index, process in enumerate(processes):
                started = time.perf_counter()
                engines[index] = process.submit(_run, workload, points, engine).result()
                seconds[index].append(time.perf_counter() - started)
    return [
        Timing(points / min(warm), first - min(warm), used)
        for (first, *warm), used in zip(seconds, engines, strict=True)
    ]


def report(workload: str, points: int, own: Timing, other: Timing) -> str:
    engines = own.engines if own.engines == other.engines else f"{own.engines} against {other.engines}"
    return (
        f"{workload}, {points:,} points on {engines}: "
        f"{own.rate:,.0f} points a second against {other.rate:,.0f} ({own.rate / other.rate:.2f} times), "
        f"first wait {own.wait:.1f} s against {other.wait:.1f} ({own.wait / other.wait:.2f} times)"
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.compare", description=__doc__)
    parser.add_argument("other", type=Path, help="the folder of another checkout")
    parser.add_argument(
        "workloads", nargs="*", default=WORKLOADS, help=f"of {', '.join(WORKLOADS)}; by default all"
    )
    parser.add_argument(
        "--share", type=float, default=0.25, help="of each workload's points; by default 0.25"
    )
    parser.add_argument("--rounds", type=int, default=3, help="timed runs of each checkout; by default 3")
    parser.add_argument(
        "--engine",
        choices=ENGINES,
        default="native",
        help="by default native, as at the workloads' full size",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()}")
    if not (arguments.other / "jaxepi").is_dir():
        parser.error(f"{arguments.other} is no checkout of jaxepi")
    if arguments.rounds < 1 or not 0 < arguments.share < math.inf:
        parser.error("--rounds must be at least 1, and --share above 0")
    checkouts = [_HERE, arguments.other.resolve()]
    print(f"{checkouts[0]} against {checkouts[1]}", flush=True)
    for workload in arguments.workloads:
        points = math.ceil(
            arguments.share * tomllib.loads(workload_file(workload).read_text())["sample"]["count"]
        )
        timings = side_by_side(checkouts, workload, points, arguments.rounds, arguments.engine)
        print(report(workload, points, *timings), flush=True)


if __name__ == "__main__":
    main()
