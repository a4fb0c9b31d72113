"""Timing the product, from sweep file to Parquet, in a process of its own."""

import resource
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from benchmarks import processes

WORKLOADS = ("thresholds", "delay", "age", "two_ages", "leaky", "groups", "seasons")
ENGINES = ("auto", "native", "xla")
_LISTED_POINTS = 1000


def workload_file(name: str) -> Path:
    return Path(__file__).parent / "workloads" / f"{name}.toml"


def timed_runs(
    workload: str, settings: Sequence[Mapping[str, Any]], cores: int | None = None, **options: Any
) -> list[dict[str, Any]]:
    """One run for each of the `settings`, in a new process with an empty cache. Repeats compile nothing.

    A run's `ended` counts from the start of the process, and `first` holds the first rows of its `points`.
    """
    given = {name: value for name, value in options.items() if value is not None}
    return processes.call(__name__, cores, workload=workload, settings=settings, options=given)


def _peak_bytes() -> int:
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # Here `getrusage` would count the parent's memory too.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _contents(results: Any) -> dict[str, Any]:
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    parts, points = results.files("points"), results.record["points"]
    statuses = (pq.ParquetFile(part).read(["status"])["status"] for part in parts)
    has_paths = "trajectories" in results.record["tables"]
    return {
        "points": points,
        "ok": sum(pc.sum(pc.equal(column, "ok")).as_py() for column in statuses) / points,
        "first": pq.ParquetFile(parts[0]).read().slice(0, _LISTED_POINTS).to_pydict(),
        "trajectories": results.trajectories.to_dict("list") if has_paths else None,
        "device": results.record["devices"][0],
    }


def _runs(
    launched: float, workload: str, settings: list[dict[str, Any]], options: dict[str, Any]
) -> list[dict[str, Any]]:
    from jaxepi.cli import tune_process

    tune_process(runs_here=True, needs_gpu=options.get("device") != "cpu")
    import jaxepi

    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for number, setting in enumerate(settings):
            out, started = Path(folder, str(number)), time.time()
            results = jaxepi.run(workload_file(workload), out, set=setting, quiet=True, **options)
            ended = time.time()
            figures = {"seconds": ended - started, "ended": ended - launched, "peak_bytes": _peak_bytes()}
            runs.append((figures, results))
        # Results are read last, so that reading them adds to no run's time or memory.
        return [figures | _contents(results) for figures, results in runs]


if __name__ == "__main__":
    processes.serve(_runs)
