"""The time and memory to take one region's series out of 200 MB of CSV: python -m benchmarks.large_file"""

import resource
import sys
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path

from benchmarks import processes

_DAYS, _REGIONS = 1000, 1000
_BANDS = ("0-17", "18-39", "40-64", "65+")


def _write(path: Path) -> None:
    """Made-up doses by date, region and age, with a quoted name in each row."""
    with path.open("w", encoding="utf-8") as file:
        file.write("date,region,code,age,first,second\n")
        for day in range(_DAYS):
            stamp = date(2021, 1, 1) + timedelta(day)
            file.writelines(
                f'{stamp},"Région {region}, north",R{region},{band},{(day * region) % 997},{day % 89}\n'
                for region in range(_REGIONS)
                for band in _BANDS
            )


def _read(_launched: float, path: str) -> dict[str, float]:
    from jaxepi import Model

    doses = {
        "series": path,
        "column": "first",
        "origin": "2021-01-01",
        "where": {"region": "région 7, north"},
    }
    flows = [{"to": "V[age]", "total": "doses[age]"}]
    wall, processor = time.perf_counter(), time.process_time()
    model = Model(["V[age]", "I"], ["I"], flows, {"doses[age]": doses}, strata={"age": _BANDS})
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    assert model.parameters["doses[age]"]["values"][0] == [(day * 7) % 997 for day in range(_DAYS)]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return {"wall": wall, "processor": processor, "peak": peak}


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        _write(path := Path(scratch, "doses.csv"))
        found = processes.call("benchmarks.large_file", None, path=str(path))
        print(
            f"{path.stat().st_size / 1e6:.0f} MB, {_DAYS * _REGIONS * len(_BANDS):,} rows: {found['wall']:.1f} s, "
            f"{found['processor']:.1f} s of processor time, peak {found['peak']:.0f} MiB"
        )


if __name__ == "__main__":
    processes.serve(_read) if len(sys.argv) > 1 else main()
