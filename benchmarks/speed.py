"""The workloads, through the product and through its peers: python -m benchmarks.speed"""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.errors import gap
from benchmarks.peers import PEERS
from benchmarks.peers.timing import timed_peer
from benchmarks.processes import usable_cores
from benchmarks.product import ENGINES, WORKLOADS, timed_runs, workload_file
from benchmarks.reference import workloads as reference

TOLERANCE = 1e-4
CHECKED_POINTS = 16
Row = dict[str, Any]


def error_of(timed: Row, sample: Row | None, expected: dict[str, np.ndarray]) -> float:
    """Over the first points of a timed run, which stores last values only, and the trajectories of a sample."""
    gaps = []
    for name, right in expected.items():
        found = right.copy()
        found[:, -1] = timed["first"][f"final_{name}" if sample else name][:CHECKED_POINTS]
        gaps.append(gap(found, right, axis=1))
        if sample:
            gaps.append(
                gap(np.array(sample["trajectories"][name], float).reshape(right.shape), right, axis=1)
            )
    return max(gaps)


def measure(workload: str, tolerances: list[float], options: Row) -> list[list[Row]]:
    """For jaxepi and then each peer, a row for each setting, with the one that counts first."""
    sweep = tomllib.loads(workload_file(workload).read_text())
    levels = list(dict.fromkeys([TOLERANCE, *tolerances])) if "simulate" in sweep else [None]
    settings = [{"simulate.tolerance": level} if level else {} for level in levels]
    stored = {"sample.count": CHECKED_POINTS, "simulate.trajectories": True}
    timed = [setting for setting in settings for _ in range(2)]
    runs = timed_runs(workload, timed + [setting | stored for setting in settings if setting], **options)

    points = {name: runs[0]["first"][name] for name in sweep["sample"]["draw"]}
    expected, doubt = reference.answers(workload, pd.DataFrame(points)[:CHECKED_POINTS].to_dict("records"))
    if doubt > reference.ACCURACY:
        raise ArithmeticError(f"the reference for {workload} is only sure to {doubt:.0e}")
    own = [
        {
            "method": "jaxepi",
            "setting": level,
            "rate": warm["points"] / warm["seconds"],
            "error": error_of(warm, sample, expected),
            "reference_error": doubt,
            **{key: warm[key] for key in ("points", "ok", "peak_bytes", "device")},
        }
        for level, warm, sample in zip(
            levels, runs[1 : len(timed) : 2], runs[len(timed) :] or [None], strict=True
        )
    ]
    own[0]["wait"] = runs[0]["ended"] - runs[1]["seconds"]
    return [own, *(timed_peer(workload, index, points, expected) for index in range(len(PEERS[workload])))]


def report(workload: str, own: Row, *peers: Row) -> str:
    def figures(row: Row) -> str:
        rate = f"{row['rate']:,.{0 if row['rate'] >= 100 else 1}f}"
        return f"{rate} points a second, error {row['error']:.0e}, first wait {row['wait']:.1f} s"

    lines = [
        f"{workload}: {figures(own)}, peak {own['peak_bytes'] / 2**20:.0f} MiB, "
        f"{own['ok']:.2%} of {own['points']:,} ok (reference within {own['reference_error']:.0e})"
    ]
    for peer in peers:
        verdict = "meets" if peer["error"] <= TOLERANCE else "misses"
        lines.append(
            f"  {own['rate'] / peer['rate']:9,.3f} times {peer['method']} at {peer['setting']:g}: "
            f"{figures(peer)}, {verdict} {TOLERANCE:.0e}"
        )
    return "\n".join(lines)


def draw(table: pd.DataFrame, path: Path) -> None:
    workloads = table.groupby("workload", sort=False)
    figure = Figure((3 * len(workloads), 3.2), layout="constrained")
    for axes, (workload, rows) in zip(
        figure.subplots(1, len(workloads), squeeze=False)[0], workloads, strict=True
    ):
        for (method, runs), marker, colour in zip(
            rows.groupby("method", sort=False), "os^", ("#0072B2", "#D55E00", "#009E73"), strict=False
        ):
            runs = runs.sort_values("setting")
            axes.loglog(1 / runs["rate"], runs["error"], marker=marker, color=colour, label=method)
        axes.set(title=workload, xlabel="seconds a point")
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.legend(fontsize="small")
    figure.supylabel("worst error", fontsize="medium")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", default=WORKLOADS, help=f"of {', '.join(WORKLOADS)}; by default all"
    )
    parser.add_argument(
        "--tolerances", nargs="*", type=float, default=[1e-3], help="further ones, for the picture"
    )
    parser.add_argument("--engine", choices=ENGINES)
    parser.add_argument("--device", choices=("cpu", "gpu"))
    parser.add_argument("--precision", choices=("float64", "float32"))
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    arguments = parser.parse_args()
    if unknown := set(arguments.workloads) - set(WORKLOADS):
        parser.error(f"there is no workload {unknown.pop()}")
    options = {name: getattr(arguments, name) for name in ("engine", "device", "precision")}
    rows = []
    for workload in arguments.workloads:
        methods = measure(workload, arguments.tolerances, options)
        print(report(workload, *(method[0] for method in methods)), flush=True)
        rows += [{"workload": workload, **row} for method in methods for row in method]
    arguments.out.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows).to_csv(arguments.out / "speed.csv", index=False)
    draw(pd.DataFrame(rows), arguments.out / "speed.png")
    print(f"\nOn {rows[0]['device']}, with the peers counted on {usable_cores()} cores.")
    print(f"All runs, and the picture: {arguments.out}")


if __name__ == "__main__":
    main()
