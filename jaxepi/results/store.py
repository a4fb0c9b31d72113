"""Writing a result folder so that no crash and no second run can corrupt it.

A part is written aside, synced and renamed into place under a name that its sweep and its index fix.
Writing one twice is therefore harmless, and each run writes aside under a name of its own. Leases only keep
`--overwrite` away from a run in progress, and let one run at a time change sweep.json.
"""

import os
import shutil
import sys
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError
from jaxepi.results.lease import STALE_SECONDS, Lease, Watch, remove
from jaxepi.results.record import (
    RECORD,
    TABLES,
    WORDING,
    Partition,
    read_record,
    record_text,
    without_wording,
    written_parts,
)
from jaxepi.results.summary import in_bytes, plain

_WORK = ".jaxepi"
_POLL_SECONDS, _SILENT_SECONDS, _LONGEST_WAIT_SECONDS = 0.1, 2, 600
_ABANDONED_SECONDS = 3600  # far more than two machines' clocks differ


class Store:
    """A result folder, held for one shard while its `with` block lasts."""

    def __init__(
        self,
        folder: Path,
        record: dict[str, Any],
        shard: tuple[int, int],
        overwrite: bool,
        disk_per_point: int,
    ) -> None:
        self.folder, self.record = folder, record
        self._shard, self._overwrite, self._disk_per_point = shard, overwrite, disk_per_point
        self._wording = {key: section for key, section in record["sweep"].items() if key in WORDING}
        self._work = folder / _WORK
        self._share = "shard-{}-of-{}".format(*shard)
        self._pending = self._work / f"{self._share}.{uuid.uuid4().hex}.tmp"

    @property
    def layout(self) -> Partition:
        return Partition.of(self.record)

    @property
    def own_parts(self) -> range:
        index, shards = self._shard
        return self.layout.parts[index::shards]

    def __enter__(self) -> "Store":
        if not self._work.exists():
            self._inspect()  # refuse before anything is written
        try:
            self._work.mkdir(parents=True, exist_ok=True)
        except (FileExistsError, NotADirectoryError, PermissionError) as error:
            raise InputError(f"{self.folder}: cannot be made a result folder: {error.strerror}") from None
        with self._alone():
            same = self._inspect()
            self._make_way(is_replacing=self._overwrite and not same)
            self._lease = Lease(self._pending.with_suffix(".run"))
            try:
                if self._overwrite:
                    self._clear(same)
                before = self.record["sweep"]
                self.record["sweep"] = without_wording(before) | self._wording
                if self.record["sweep"] != before or not (self.folder / RECORD).exists():
                    self._write_record()
                for table in self.layout.tables:
                    (self.folder / table).mkdir(exist_ok=True)
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *error: object) -> None:
        self._pending.unlink(missing_ok=True)
        self._lease.release()

    def add(self, part: int, files: Mapping[str, Any]) -> None:
        """Store a part. Its points come last, so that whoever sees them finds their trajectories."""
        self._require_own_sweep()
        for table in sorted(files, key=lambda table: table == "points"):
            self._write(self.layout.path(self.folder, table, part), files[table])

    def discard(self, part: int) -> None:
        for table in self.layout.tables:
            self.layout.path(self.folder, table, part).unlink(missing_ok=True)
        self.layout.path(self.folder, "sensitivity", 0).unlink(missing_ok=True)

    def note(self, key: str, entries: list[Any]) -> None:
        """Add what is new among `entries` to a list in sweep.json."""
        if all(entry in self.record.get(key, []) for entry in entries):
            return
        with self._alone():
            self._require_own_sweep()
            self.record = read_record(self.folder / RECORD)
            known = self.record.get(key, [])
            self.record[key] = known + [entry for entry in entries if entry not in known]
            self._write_record()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        holder, pause = Watch(self._work / "record.lease"), self._pauses()
        while True:
            try:
                lease = Lease(holder.path)
                break
            except FileExistsError:
                if holder.state() == "dead":
                    remove(holder.path)
                pause(f"a run on {holder.host} to finish with {RECORD}")
        try:
            yield
        finally:
            lease.release()

    def _make_way(self, is_replacing: bool) -> None:
        """Refuse if a run is alive that this one would repeat or destroy, and clear away what dead ones left."""
        runs, pause = [Watch(path) for path in self._work.glob("shard-*.run")], self._pauses()
        while runs:
            for run in list(runs):
                state = run.state()
                if state == "alive" and (is_replacing or run.path.name.startswith(f"{self._share}.")):
                    raise InputError(f"{self.folder}: another run is writing here. Wait for it, or stop it")
                if state == "dead" or (state == "unknown" and _is_abandoned(run.path) and not is_replacing):
                    remove(run.path)
                # Making a part twice does no harm, so only a run that would destroy another waits to be sure.
                if state in ("dead", "released") or not is_replacing:
                    runs.remove(run)
            if runs:
                pause(f"{STALE_SECONDS:g} s at most, to see whether the run on {runs[0].host} has ended")
        for path in self._work.glob("shard-*.tmp"):
            if not path.with_suffix(".run").exists():
                remove(path)

    def _pauses(self) -> Callable[[str], None]:
        """The pause between the tries of one wait, which is announced if it lasts, and has an end."""
        start, has_spoken = time.monotonic(), False

        def pause(reason: str) -> None:
            nonlocal has_spoken
            waited = time.monotonic() - start
            if waited > _LONGEST_WAIT_SECONDS:
                raise TimeoutError(plain(f"{self.folder}: gave up after waiting {waited:.0f} s for {reason}"))
            if waited > _SILENT_SECONDS and not has_spoken:
                has_spoken = True
                print(plain(f"{self.folder}: waiting for {reason}"), file=sys.stderr, flush=True)
            time.sleep(_POLL_SECONDS)

        return pause

    def _require_own_sweep(self) -> None:
        """A run that stood still, as a suspended job does, may have been taken for dead and overwritten."""
        if not self._lease.path.exists() and read_record(self.folder / RECORD)["tag"] != self.record["tag"]:
            raise InputError(f"{self.folder}: another run has replaced this sweep")

    def _inspect(self) -> bool:
        """Say whether the folder holds this same sweep, and then take over its record."""
        stored = self._stored_record()
        difference = _difference(stored, self.record) if stored else None
        same = bool(stored) and not difference
        parts = [path for table in TABLES for path in written_parts(self.folder / table)]
        if stored and same and not (self._overwrite and self._shard[1] == 1):
            self.record = stored
        if not self._overwrite and difference:
            raise InputError(
                f"{self.folder}: holds a different sweep ({difference}). "
                "Choose another folder, or replace it with --overwrite. "
                f"To finish it with the numbers that it began with, run {self.folder / RECORD}"
            )
        if not self._overwrite and any(self.record["tag"] not in path.name for path in parts):
            raise InputError(
                f"{self.folder}: holds parts of a different sweep. "
                "Choose another folder, or remove them with --overwrite"
            )
        self._check_space(sum(path.stat().st_size for path in parts) if self._overwrite else 0)
        return same and self.record is stored

    def _stored_record(self) -> dict[str, Any] | None:
        path = self.folder / RECORD
        if not os.path.lexists(path):
            return None
        try:
            return read_record(path)
        except InputError as error:
            ours = any(written_parts(self.folder / table) for table in TABLES)
            if ours and self._overwrite:
                return None
            advice = "or start again with --overwrite" if ours else "as jaxepi replaces only what it wrote"
            raise InputError(f"{error}. Choose another folder, {advice}") from None

    def _check_space(self, freed: int) -> None:
        present = set() if self._overwrite else set(self.layout.present(self.folder))
        parts = len(self.own_parts) - sum(part in self.own_parts for part in present)
        needed = min(parts * self.layout.points_per_part, self.layout.points) * self._disk_per_point
        absolute = self.folder.absolute()
        free = shutil.disk_usage(next(p for p in (absolute, *absolute.parents) if p.exists())).free + freed
        if needed > free:
            advice = ", or set trajectories = false" if "trajectories" in self.layout.tables else ""
            raise InputError(
                f"{self.folder}: the results need about {in_bytes(needed)}, and the disk has "
                f"{in_bytes(free)} free. Choose another folder, ask for fewer points{advice}"
            )

    def _clear(self, same: bool) -> None:
        """Remove what jaxepi wrote. A shard of the same sweep leaves the other shards' parts alone."""
        _remove_pictures(self.folder / "plots")
        for table in TABLES:
            for path in written_parts(self.folder / table):
                if not (same and self.record["tag"] in path.name):
                    path.unlink()
            if not same:
                _remove_if_empty(self.folder / table)
        if same:
            for part in self.own_parts:
                self.discard(part)
        else:
            (self.folder / RECORD).unlink(missing_ok=True)

    def _write_record(self) -> None:
        self._write(self.folder / RECORD, (record_text(self.record) + "\n").encode())

    def _write(self, path: Path, content: Any) -> None:
        try:
            try:
                self._put(path, content)
            except FileNotFoundError:  # another run took this one for dead, and cleared its file away
                self._require_own_sweep()
                self._put(path, content)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None

    def _put(self, path: Path, content: Any) -> None:
        with self._pending.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        path.parent.mkdir(exist_ok=True)
        os.replace(self._pending, path)


def _is_abandoned(lease: Path) -> bool:
    try:
        return lease.stat().st_mtime < time.time() - _ABANDONED_SECONDS
    except OSError:
        return False


def _difference(stored: Mapping[str, Any], record: Mapping[str, Any]) -> str | None:
    """What tells two sweeps apart, in the words of the sweep file."""
    old, new = without_wording(stored["sweep"]), without_wording(record["sweep"])
    if "time_unit" not in old["model"]:
        # The unit changes no number by itself: dates are stored converted. Older folders do not have it.
        if "time_unit" in new["model"] and "fit" in old and old["fit"] != new.get("fit"):
            return "[fit] differs, or its dates were counted in days and not in the model's `time_unit`"
        new = {**new, "model": {key: value for key, value in new["model"].items() if key != "time_unit"}}
    for key in {**old, **new}:
        # The order of axes and draws numbers the points, and a dict's equality ignores it.
        ordered = key in ("table", "grid", "sample")
        if old.get(key) != new.get(key) or (ordered and repr(old[key]) != repr(new[key])):
            return "the model or its parameters differ" if key == "model" else f"[{key}] differs"
    if stored["precision"] != record["precision"]:
        return f"it was run in {stored['precision']}"
    if repr(stored["tables"]) != repr(record["tables"]):
        return "its columns differ"
    return None


def _remove_pictures(folder: Path) -> None:
    listing = folder / ".written"
    if not listing.is_file():
        return
    written = set(listing.read_text(encoding="utf-8", errors="replace").splitlines())
    for path in folder.iterdir():
        if path.name in written and path.is_file():
            path.unlink()
    listing.unlink(missing_ok=True)
    _remove_if_empty(folder)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
