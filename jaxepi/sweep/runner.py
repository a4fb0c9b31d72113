"""Running a sweep: find what is missing from its folder, make it, and say what came of it."""

import os
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from jaxepi.engine.device import ENGINES, Log
from jaxepi.errors import located
from jaxepi.fork import require_working_jax
from jaxepi.question import values
from jaxepi.results import parquet, summary
from jaxepi.results.store import Store
from jaxepi.results.summary import counted
from jaxepi.results.survey import survey
from jaxepi.results.tally import Tally
from jaxepi.sweep.cluster import Cluster
from jaxepi.sweep.devices import give_jax_its_gpus, keep_jax_off_gpus
from jaxepi.sweep.file import Source, load_sweep
from jaxepi.sweep.plan import Plan, read_shard, versions
from jaxepi.sweep.pools import Pool, Threads, as_completed
from jaxepi.sweep.reading import Results
from jaxepi.sweep.worker import Worker


def run(
    sweep: Source,
    out: str | os.PathLike[str] | None = None,
    *,
    set: Mapping[str, Any] | None = None,
    shard: str | tuple[int, int] | None = None,
    cluster: Any = None,
    device: str | None = None,
    engine: str = "auto",
    precision: str | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> Results:
    """Run a sweep, or finish what an earlier run of it left undone, and return its results.

    Args:
        sweep: A sweep file, a result's sweep.json, or a dict of a sweep file's shape.
        out: The result folder. By default it is results/<the file's stem>, or a new temporary
            folder for a dict.
        set: Values for parameters, or for keys of the file such as "simulate.until".
        shard: "K/N" or (K, N) does share K of N, counting from 0.
        cluster: The address of a Dask scheduler, or a Dask client.
        device: "cpu" or "gpu". By default the GPUs are used if there are any.
        engine: "native" compiles each solver to machine code, and "xla" leaves it to JAX. "auto" is
            native on a GPU, and on a processor if the sweep is large enough to repay the compiling.
        precision: "float64", the default, or "float32".
        overwrite: Remove what jaxepi wrote in `out`, and start again.
        quiet: Print warnings only.
    """
    require_working_jax()
    share = read_shard(shard)
    with located("device"):
        device = None if device is None else values.one_of("cpu", "gpu")(device)
    with located("engine"):
        engine = values.one_of(*ENGINES)(engine)

    def say(text: str) -> None:
        if not quiet:
            print(text, file=sys.stderr, flush=True)

    with ExitStack() as stack:
        if device == "cpu" or cluster is not None:
            keep_jax_off_gpus(stack)
            stack.callback(give_jax_its_gpus, stack)
        plan = Plan.of(load_sweep(sweep, set, precision))
        pool: Pool
        if cluster is None:
            pool = Threads(plan.sweep, plan.evaluator, device, engine)
        else:
            pool = Cluster(plan.sweep, cluster, device, engine)
        stack.enter_context(closing(pool))
        devices, points_per_task = pool.result(pool.submit(Worker.describe))
        devices = devices if cluster is None else f"a Dask cluster with {devices} workers"

        folder = _default_folder(sweep) if out is None else Path(out).expanduser()
        record = plan.record(share[1]) if overwrite else plan.record_to_resume(folder, share[1])
        store = Store(folder, record, share, overwrite, plan.shape.disk_per_point)
        stack.enter_context(store)
        say(f"{plan.sweep.name}: {plan.size()}, on {devices} in {plan.sweep.request.precision}")
        for text in plan.notes:
            say(summary.plain(text))
        store.note("warnings", plan.warnings)
        job = _Job(plan, store, pool, say)
        if missing := job.find_missing():
            store.note("devices", [devices])
            store.note("versions", [versions()])
            job.check_precision()
            job.make(missing, points_per_task, quiet)
        job.finish()
        job.report(devices, quiet)
    return Results(folder)


def _default_folder(sweep: Source) -> Path:
    if isinstance(sweep, Mapping):
        return Path(tempfile.mkdtemp(prefix="jaxepi-"))
    path = Path(sweep)
    return path.parent if path.name == "sweep.json" else Path("results", path.stem)


class _Job:
    """One run's work in an open store."""

    def __init__(self, plan: Plan, store: Store, pool: Pool, say: Callable[[str], None]) -> None:
        self._plan, self._store, self._pool, self._say = plan, store, pool, say
        self._layout = store.layout
        self._tally = Tally()
        self._sound: set[int] = set()
        self._made, self._seconds = 0, 0.0
        self._rankings: list[str] = []
        self._has_fallen_back = False

    def find_missing(self) -> list[int]:
        own = self._store.own_parts
        for part in self._take_in([part for part in self._layout.present(self._store.folder) if part in own]):
            span = self._layout.span(part)
            self._say(f"The part with points {span[0]:,} to {span[-1]:,} is damaged, and is made again")
            self._store.discard(part)
        if self._sound:
            self._say(f"Found {counted(self._tally.points)} already done")
        return [part for part in own if part not in self._sound]

    def check_precision(self) -> None:
        has_warned = any(text.startswith("float32") for text in self._store.record.get("warnings", ()))
        if self._plan.sweep.request.precision == "float64" or has_warned:
            return
        if warning := self._pool.result(self._pool.submit(Worker.check_precision)):
            self._store.note("warnings", [warning])
            self._say(f"Warning: {warning}")
        else:
            self._say("float32 agrees with float64 at the points checked")

    def make(self, missing: list[int], points_per_task: int, quiet: bool) -> None:
        layout, started = self._layout, time.perf_counter()
        step = max(
            min(points_per_task // layout.points_per_part, -(-len(missing) // self._pool.devices())), 1
        )
        tasks = ((layout, missing[start : start + step]) for start in range(0, len(missing), step))
        total = sum(len(layout.span(part)) for part in missing)
        # In a log file every update is a new line, so there they are rare.
        seconds = 0.2 if sys.stderr.isatty() else 60
        style: dict[str, Any] = {"unit": " points", "unit_scale": total >= 1000, "leave": False}
        with tqdm(total=total, disable=quiet, mininterval=seconds, delay=seconds, **style) as bar:
            for parts in as_completed(self._pool, Worker.make_parts, tasks):
                self._note(parts[-1].log)
                self._store.note("versions", [parts[-1].versions])
                for part in parts:
                    self._store.add(part.number, part.files)
                    self._tally.add(part.tally)
                    self._sound.add(part.number)
                    bar.update(part.tally.points)
        self._made, self._seconds = total, time.perf_counter() - started

    def finish(self) -> None:
        """Whichever shard finds every part in place does what needs them all."""
        folder, layout = self._store.folder, self._layout
        present = layout.present(folder)
        if len(present) == len(layout.parts):
            self._take_in([part for part in present if part not in self._sound])
        if len(self._sound) < len(layout.parts) or not self._plan.sweep.sensitivity:
            return
        try:
            table = parquet.read_part(layout.path(folder, "sensitivity", 0))
        except parquet.DAMAGE:
            from jaxepi.sensitivity.table import sensitivity_table  # SciPy is slow to import

            table = sensitivity_table(self._plan.sweep.design, self._plan.sweep.sensitivity, folder, layout)
            self._store.add(0, {"sensitivity": parquet.encode(table)})
        self._rankings = summary.rankings(table)

    def report(self, devices: str, quiet: bool) -> None:
        store, tally = self._store, self._tally
        if not quiet:
            lines = ["Nothing was left to do."]
            if self._made:
                rate = f" ({self._made / self._seconds:,.0f} a second)" if self._made > self._seconds else ""
                speed = f"{self._seconds:.1f} s{rate if self._made >= 100 else ''}"
                lines = [f"Computed {counted(self._made)} in {speed} on {devices}."]
            if tally.points < self._layout.points:
                lines.append(f"This shard's {counted(tally.points)} are done. The sweep awaits other shards.")
            lines += summary.findings(tally, store.record) if tally.points else []
            tables = [*self._layout.tables, *(["sensitivity"] if self._rankings else [])]
            lines += [*self._rankings, f"Tables: {', '.join(str(store.folder / name) for name in tables)}"]
            print(*lines, sep="\n", flush=True)
        for caution in summary.cautions(tally, store.record):
            print(caution, file=sys.stderr if quiet else sys.stdout, flush=True)

    def _note(self, log: Log) -> None:
        self._store.note("engines", sorted(log.engines))
        self._store.note("fallbacks", sorted(log.fallbacks))
        if log.fallbacks and not self._has_fallen_back:
            self._has_fallen_back = True
            tqdm.write(summary.fallback(min(log.fallbacks)), file=sys.stderr)

    def _take_in(self, parts: list[int]) -> list[int]:
        """Tally these stored parts, and return the damaged ones."""
        damaged = []
        for part, tally in survey(self._store.folder, self._store.record, parts):
            if tally is None:
                damaged.append(part)
            else:
                self._tally.add(tally)
                self._sound.add(part)
        return damaged
