"""Result folders filled from closed forms, so that the pictures are tested without compiling a solver."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from jaxepi.results.record import Partition
from jaxepi.sensitivity.indices import indices
from jaxepi.sweep.file import load_sweep

DEFAULTS = {"vaccination": 0.3, "protection": 5.0, "beta": 0.8}
TIMES = np.linspace(0, 20, 81)
AGES = np.linspace(0, 20, 41)


def r0(vaccination, protection, beta):
    return 5 * beta * (1 + 0.1 * vaccination * protection) / (1 + vaccination * protection)


def infections(R0, t):
    return np.exp((R0 - 2) * t / 4 + 3 * np.sin(t / R0))


@np.errstate(divide="ignore", invalid="ignore")
def _points(vaccination, protection, beta):
    R0, unreachable, needed = r0(vaccination, protection, beta), beta >= 2, 5 * beta > 1
    critical = np.where(needed & ~unreachable, (5 * beta - 1) / (1 - beta / 2) / protection, np.nan)
    return {
        "status": np.where(vaccination < 0, "invalid", "ok"),
        "R0": R0,
        "eq_I": np.maximum(1 - 1 / R0, 0),
        "endemic_states": (R0 > 1).astype(int),
        "stable": R0 < 3,
        "critical_vaccination": critical,
        "critical_vaccination_status": np.where(
            unreachable, "unreachable", np.where(needed, "ok", "not_needed")
        ),
        "critical_vaccination_side": np.where(np.isnan(critical), None, "above"),
        "elasticity_protection": 1 / (1 + vaccination * protection)
        - 1 / (1 + 0.1 * vaccination * protection),
        "elasticity_beta": np.ones_like(R0),
    }


def write_folder(folder, simulate=False, per_part=64, **sections):
    sweep = load_sweep({"model": "vaccine_age", "outputs": {"critical": ["vaccination"]}, **sections})
    design, stated = sweep.design, {}
    layout = Partition(design.count, per_part, "0" * 12, ())

    def store(name, part, columns, rows):
        table = pa.table({key: pa.array(np.ravel(value), from_pandas=True) for key, value in columns.items()})
        (folder / name).mkdir(parents=True, exist_ok=True)
        pq.write_table(table, layout.path(folder, name, part))
        stated[name] = {"rows_per_point": rows, "columns": table.column_names}

    def answers(point):
        swept = design.at(point)
        return swept, _points(
            *(swept.get(name, np.full(len(point), value)) for name, value in DEFAULTS.items())
        )

    for part in layout.parts:
        point = np.array(layout.span(part))
        swept, found = answers(point)
        store("points", part, {"point": point, **swept, **found}, 1)
        if simulate:
            index, t = np.meshgrid(point, TIMES, indexing="ij")
            paths = {
                "S": 100 + 10 * np.cos(t / found["R0"][:, None]),
                "I": infections(found["R0"][:, None], t),
            }
            store("trajectories", part, {"point": index, "t": t, **paths}, len(TIMES))
            index, t, age = np.meshgrid(point, TIMES, AGES, indexing="ij")
            density = {"point": index, "t": t, "age": age, "V": (age <= t) * np.exp(-age / 10)}
            store("densities", part, density, len(TIMES) * len(AGES))
    if sweep.sensitivity:
        samples = [answers(points) for points in np.arange(design.count).reshape(-1, design.sample.count)]
        found = [
            indices(
                design.sample.method, {name: swept[name] for name in design.sample.draw}, points[output], 0
            )
            for swept, points in samples
            for output in sweep.sensitivity
        ]
        store("sensitivity", 0, {key: np.concatenate([one[key] for one in found]) for key in found[0]}, 0)
    record = {"format": 1, "points": design.count, "points_per_part": per_part, "tag": layout.tag}
    record |= {"precision": "float64", "tables": stated, "sweep": sweep.to_dict()}
    (folder / "sweep.json").write_text(json.dumps(record))
    return folder
