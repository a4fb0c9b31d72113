"""Writing a result folder so that no crash and no second run can corrupt it.

A part is written aside, synced and renamed into place under a name that its sweep and its index fix.
Writing one twice is therefore harmless. Locks only keep `--overwrite` away from a run in progress,
and a shard from being run twice at once.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock

from jaxepi.errors import InputError
from jaxepi.results.record import RECORD, TABLES, Layout, read_record, record_text, written_parts
from jaxepi.results.summary import in_bytes

_WORK = ".jaxepi"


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
        self._work = folder / _WORK
        self._pending = self._work / "shard-{}-of-{}.tmp".format(*shard)
        self._lock = filelock.FileLock(self._pending.with_suffix(".lock"), timeout=0)

    @property
    def layout(self) -> Layout:
        return Layout.of(self.record)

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
            for path in self._work.glob("shard-*.tmp"):
                if not _is_held(path.with_suffix(".lock")):  # left by a run that was killed
                    path.unlink(missing_ok=True)
            rivals = self._work.glob("shard-*.lock") if self._overwrite and not same else ()
            if any(map(_is_held, {Path(self._lock.lock_file), *rivals})):
                raise InputError(f"{self.folder}: another run is writing here. Wait for it, or stop it")
            self._lock.acquire()
            try:
                if self._overwrite:
                    self._clear(same)
                if not (self.folder / RECORD).exists():
                    self._write_record()
                for table in self.layout.tables:
                    (self.folder / table).mkdir(exist_ok=True)
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *error: object) -> None:
        self._pending.unlink(missing_ok=True)
        self._lock.release()

    def add(self, part: int, files: Mapping[str, Any]) -> None:
        """Store a part. Its points come last, so that whoever sees them finds their trajectories."""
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
            self.record = read_record(self.folder / RECORD)
            known = self.record.get(key, [])
            self.record[key] = known + [entry for entry in entries if entry not in known]
            self._write_record()

    @contextmanager
    def _alone(self) -> Iterator[None]:
        with filelock.FileLock(self._work / "record.lock"):
            yield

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
                "Choose another folder, or replace it with --overwrite"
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
            with self._pending.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            path.parent.mkdir(exist_ok=True)
            os.replace(self._pending, path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(path)) from None


def _is_held(lock: Path) -> bool:
    try:
        with filelock.FileLock(lock, timeout=0):
            return False
    except filelock.Timeout:
        return True


def _difference(stored: Mapping[str, Any], record: Mapping[str, Any]) -> str | None:
    """What tells two sweeps apart, in the words of the sweep file."""
    old, new = stored["sweep"], record["sweep"]
    if "time_unit" not in old["model"]:
        # The unit changes no number by itself: dates are stored converted. Older folders do not have it.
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
