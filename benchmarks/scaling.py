"""How time and memory grow with cores, points, horizon and groups, and the cold start: python -m benchmarks.scaling"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.product import ENGINES, WORKLOADS, timed_runs, workload_file

# Enough to keep two cores busy for a second or so.
_COUNTS = {
    "thresholds": 2**21,
    "delay": 2**16,
    "age": 2**14,
    "two_ages": 2**9,
    "leaky": 2**12,
    "groups": 2**9,
}
_REPEATS = 3
_ONE_POINT = {
    "steady state": 'model = "vaccine_age"\noutputs = { equilibrium = true, critical = ["vaccination"] }',
    "delay simulation": 'model = "vaccine_age"\nsimulate = { until = 100, every = 1, initial = { S = 100, I = 1 } }',
    "smooth-age simulation": 'model = "vaccine_age"\nparameters = { waning = "a^2/(a^2+25)/30" }\n'
    "simulate = { until = 100, every = 1, initial = { S = 100, I = 1 } }",
}


def _seconds(
    workload: str, engine: str | None, *changes: dict[str, Any], cores: int | None = None
) -> list[float]:
    """For each change to a workload of a modest size, the time of a run that compiles nothing."""
    settings = [{"sample.count": _COUNTS[workload], **change} for change in changes for _ in range(2)]
    return [
        run["seconds"] for run in timed_runs(workload, settings, cores, device="cpu", engine=engine)[1::2]
    ]


def cores(engine: str | None) -> None:
    for workload in ("thresholds", "delay", "age"):
        [one], [two] = (_seconds(workload, engine, {}, cores=count) for count in (1, 2))
        print(f"{workload}: two cores give {one / two:.2f} times one")


def points(engine: str | None) -> None:
    for workload in ("thresholds", "delay"):
        count = _COUNTS[workload] // 2
        few, many = _seconds(workload, engine, {"sample.count": count}, {"sample.count": 10 * count})
        print(f"{workload}: ten times the points take {many / few:.1f} times as long")


def horizon(engine: str | None) -> None:
    for workload in WORKLOADS:
        until = tomllib.loads(workload_file(workload).read_text()).get("simulate", {}).get("until")
        if until is None:
            continue
        fewer = {"sample.count": _COUNTS[workload] // 2}
        short, long = _seconds(workload, engine, fewer, fewer | {"simulate.until": 10 * until})
        print(f"{workload}: ten times the horizon takes {long / short:.1f} times as long")


def groups(engine: str | None) -> None:
    """Each size runs in a process of its own, for its peak of memory and its time to compile."""
    setting = {"sample.count": _COUNTS["groups"] // 4}
    (cold, few), (cold_many, many) = (
        timed_runs("groups", [setting | {"model.strata.age": count}] * 2, device="cpu", engine=engine)
        for count in (18, 180)
    )
    longer, larger = (many[key] / few[key] for key in ("seconds", "peak_bytes"))
    wait, wait_many = cold["ended"] - few["seconds"], cold_many["ended"] - many["seconds"]
    print(
        f"groups: ten times the groups, with a hundred times the contacts, take {longer:.1f} times as long "
        f"and {larger:.1f} times the memory; the first wait grows from {wait:.0f} s to {wait_many:.0f} s"
    )


def memory(engine: str | None) -> None:
    few, many = (
        timed_runs("thresholds", [{"sample.count": count}], engine=engine)[0]["peak_bytes"]
        for count in (2 * 10**6, 2 * 10**7)
    )
    print(
        f"thresholds: 2 million points peak at {few / 2**20:.0f} MiB, and 20 million at {many / 2**20:.0f} MiB"
    )


def start(engine: str | None) -> None:
    def command(*arguments: str | Path, cache: str | Path = "") -> float:
        started, environment = time.perf_counter(), os.environ | {"JAXEPI_CACHE_DIR": str(cache)}
        subprocess.run(
            [sys.executable, "-m", "jaxepi", *arguments], env=environment, capture_output=True, check=True
        )
        return time.perf_counter() - started

    choice = ["--engine", engine] if engine else []

    def twice(text: str) -> list[float]:
        with tempfile.TemporaryDirectory() as folder:
            (sweep := Path(folder, "sweep.toml")).write_text(text)
            return [
                command("run", sweep, "--out", Path(folder, out), *choice, cache=Path(folder, "cache"))
                for out in "ab"
            ]

    print(f"--help: {median(command('--help') for _ in range(_REPEATS)):.2f} s")
    for name, text in _ONE_POINT.items():
        cold, cached = map(median, zip(*(twice(text) for _ in range(_REPEATS)), strict=True))
        print(f"one-point {name}: {cold:.2f} s cold, {cached:.2f} s with the compilation cache")


def main() -> None:
    measurements = {
        function.__name__: function for function in (start, cores, points, horizon, groups, memory)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", default=list(measurements), help=f"of {', '.join(measurements)}; by default all"
    )
    parser.add_argument("--engine", choices=ENGINES)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(measurements):
        parser.error(f"there is no measurement {unknown.pop()}")
    for name in arguments.names:
        measurements[name](arguments.engine)
        sys.stdout.flush()


if __name__ == "__main__":
    main()
