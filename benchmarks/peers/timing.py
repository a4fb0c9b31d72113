"""Timing a peer by processor time, in a process of its own on one core."""

import importlib
import time
from collections.abc import Callable, Mapping
from typing import Any

from benchmarks import processes
from benchmarks.peers import PEERS

_TRIAL_SECONDS = 0.2  # for each setting, at least
_FINAL_SECONDS = 3.0  # for the setting that counts


def timed_peer(
    workload: str, index: int, points: Mapping[str, list[float]], expected: Mapping[str, Any]
) -> list[dict[str, Any]]:
    """A row for each setting, with the one that counts first. `expected` holds the first points' right columns.

    The rate is that of all cores, as if the peer scaled perfectly.
    """
    right = {name: expected[name].tolist() for name in PEERS[workload][index].columns}
    rows = processes.call(__name__, 1, workload=workload, index=index, points=points, right=right)
    return [row | {"rate": row["rate"] * processes.usable_cores()} for row in rows]


def _rate(work: Callable[[], Any], count: int, least_seconds: float) -> tuple[float, Any]:
    started, rounds = time.process_time(), 0
    while (seconds := time.process_time() - started) < least_seconds:
        found, rounds = work(), rounds + 1
    return rounds * count / seconds, found


def _measure(
    launched: float, workload: str, index: int, points: dict[str, list[float]], right: dict[str, list]
) -> list[dict[str, Any]]:
    import numpy as np  # only now that the process has its one core, so that BLAS starts no threads

    from benchmarks.errors import gap

    peer = PEERS[workload][index]
    module, name = peer.solver.split(".")
    solve = getattr(importlib.import_module(f"benchmarks.peers.{module}"), name)
    expected = np.stack(list(right.values()), -1)

    def job(setting: float, count: int) -> Callable[[], Any]:
        columns = {name: np.resize(values, count) for name, values in points.items()}
        if peer.batch:
            return lambda: solve(float(setting), **columns)
        listed = [{name: float(column[k]) for name, column in columns.items()} for k in range(count)]
        return lambda: [solve(float(setting), **point) for point in listed]

    first = job(peer.settings[0], peer.batch or 1)
    first()
    between = time.time()
    first()
    wait = (between - launched) - (time.time() - between)

    rows, count = [], peer.batch or len(expected)
    for setting in peer.settings:
        job(setting, peer.batch or 1)()  # a setting may need compiling
        rate, found = _rate(job(setting, count), count, _TRIAL_SECONDS)
        error = gap(np.array(found[: len(expected)]), expected, axis=1)
        rows.append({"method": peer.name, "setting": setting, "rate": rate, "error": error, "wait": wait})
    if not peer.is_fixed:
        rows.sort(key=lambda row: (max(row["error"], peer.target), -row["rate"]))
    if count / rows[0]["rate"] < _FINAL_SECONDS / 2:
        count = peer.batch or max(count, min(round(rows[0]["rate"]), 1000))
        rows[0]["rate"], _ = _rate(job(rows[0]["setting"], count), count, _FINAL_SECONDS)
    return rows


if __name__ == "__main__":
    processes.serve(_measure)
