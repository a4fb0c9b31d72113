"""Format 1 of a result folder: sweep.json, and the names and ranges of the parts."""

import hashlib
import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError

FORMAT = 1
RECORD = "sweep.json"
TABLES = ("points", "trajectories", "densities", "sensitivity")
WORDING = ("labels", "units")  # sections that change no number, and so are no part of a sweep's identity
PART_NAME = re.compile(r"part-(\d{7,})-([0-9a-f]{12})\.parquet")

_KEYS = {"sweep": dict, "precision": str, "points": int, "points_per_part": int, "tag": str, "tables": dict}


@dataclass(frozen=True)
class Partition:
    """How a sweep is cut into parts. It is fixed when the folder is made, whoever finishes it."""

    points: int
    points_per_part: int
    tag: str  # ties a part's name to this sweep and this cut
    tables: tuple[str, ...]  # those that have a file for every part
    columns: tuple[str, ...] = ()  # of `points`
    trajectory_columns: tuple[str, ...] = ()

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> "Partition":
        tables = tuple(name for name in record["tables"] if name != "sensitivity")
        columns = tuple(record["tables"]["points"]["columns"])
        over_time = tuple(record["tables"].get("trajectories", {}).get("columns", ()))
        return cls(record["points"], record["points_per_part"], record["tag"], tables, columns, over_time)

    @property
    def parts(self) -> range:
        return range(-(-self.points // self.points_per_part))

    def span(self, part: int) -> range:
        return range(part * self.points_per_part, min((part + 1) * self.points_per_part, self.points))

    def path(self, folder: Path, table: str, part: int) -> Path:
        return folder / table / f"part-{part:07d}-{self.tag}.parquet"

    def present(self, folder: Path) -> list[int]:
        """The parts that every table has."""
        return sorted(set.intersection(*(self._present_in(folder / table) for table in self.tables)))

    def _present_in(self, folder: Path) -> set[int]:
        matches = (PART_NAME.fullmatch(path.name) for path in written_parts(folder))
        return {int(m[1]) for m in matches if m and m[2] == self.tag and int(m[1]) in self.parts}


def written_parts(folder: Path) -> list[Path]:
    """The files in a table's folder that any jaxepi run wrote."""
    names = os.listdir(folder) if folder.is_dir() else []
    return [folder / name for name in names if PART_NAME.fullmatch(name)]


def without_wording(sweep: Mapping[str, Any]) -> dict[str, Any]:
    return {key: section for key, section in sweep.items() if key not in WORDING}


def digest(*values: Any) -> str:
    return hashlib.sha256(json.dumps(values).encode()).hexdigest()[:12]


def read_record(path: Path) -> dict[str, Any]:
    try:
        record = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError):
        record = None
    version = record.get("format") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise InputError(f"{path}: has format {version}, from a newer jaxepi. Upgrade to read it")
    complete = version == FORMAT and all(isinstance(record.get(key), kind) for key, kind in _KEYS.items())
    if not complete or record["points_per_part"] < 1 or "points" not in record["tables"]:
        raise InputError(f"{path}: is damaged, or is not the record of a jaxepi run")
    return record


def record_text(value: Any, indent: str = "") -> str:
    """JSON with a line for each key, and each list of numbers on one line."""
    deeper = indent + "  "
    if isinstance(value, dict) and value:
        lines = [f"{deeper}{json.dumps(key)}: {record_text(entry, deeper)}" for key, entry in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(deeper + json.dumps(entry) for entry in value) + f"\n{indent}]"
    return json.dumps(value)
