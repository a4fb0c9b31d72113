"""What each command does. Each imports only what it needs."""

import os
import sys
import warnings
from pathlib import Path
from typing import Any

import jaxepi
from jaxepi.errors import InputError, InputWarning, suggestion


def run(sweep: str, set: list[tuple[str, Any]], **options: Any) -> None:
    warnings.simplefilter("ignore", InputWarning)  # the summary has them
    jaxepi.run(sweep, set=dict(set), **options)


def plot(folder: str, **options: Any) -> None:
    results = jaxepi.read(folder)  # a wrong folder is refused before Matplotlib is imported
    from jaxepi.plots.write import REPORT

    print(*results.plot(**options), sep="\n", flush=True)
    if all(options.get(name) is None for name in ("x", "y", "column")):
        print(f"All of it on one page: {results.folder / REPORT}", file=sys.stderr)


def models() -> None:
    from jaxepi.model import builtin_names, load_model

    width = max(map(len, builtin_names()))
    for name in builtin_names():
        print(f"{name:<{width}}  {' '.join(load_model(name).description.split())}")


def new(model: str) -> None:
    from jaxepi.cli.template import sweep_template

    print(sweep_template(model), end="")


def show(target: str) -> None:
    from jaxepi.equations.describe import describe
    from jaxepi.files import read_toml
    from jaxepi.model import builtin_names, load_model

    path = Path(target)
    if target in builtin_names():
        print(describe(load_model(target)))
    elif not os.path.exists(path):
        raise InputError(f"{target}: no such file, folder or model. {suggestion(target, builtin_names())}")
    elif path.is_dir():
        print(jaxepi.Results(path).summary())
    elif path.suffix != ".json" and {"compartments", "flows"} & read_toml(path).keys():
        print(_described_model(path))
    else:
        print(_described_sweep(path))


def _described_model(path: Path) -> str:
    from jaxepi.equations.describe import describe
    from jaxepi.model import load_model
    from jaxepi.model.profile import remarks_on
    from jaxepi.results.summary import plain

    model = load_model(path)
    notes = dict.fromkeys(plain(one.text) for one in remarks_on(model.parameters) if not one.is_warning)
    return "\n".join([describe(model), *[""] * bool(notes), *notes])


def _described_sweep(path: Path) -> str:
    from jaxepi.equations.describe import describe
    from jaxepi.results.summary import counted, plain
    from jaxepi.sweep.file import load_sweep
    from jaxepi.sweep.plan import Plan

    plan = Plan.of(load_sweep(path))
    design = plan.sweep.design
    lines = [f"{path}: {plan.size()}"]
    lines += [f"  {text}" for text in plan.notes]
    if design.table:
        lines.append(f"  table: {counted(design.table.count, 'row')} of {', '.join(design.table.columns)}")
    lines += [f"  grid: {counted(axis.count, 'value')} of {name}" for name, axis in design.grid.items()]
    if sample := design.sample:
        lines.append(f"  sample: {counted(sample.count)} of {', '.join(sample.draw)}, by {sample.method}")
    for table, schema in plan.shape.schemas.items():
        rows = counted(design.count * plan.shape.rows(table), "row")
        names = [column.name for column in schema]
        totals = set(names) - set(design.names)
        shown = [name for name in names if not name.endswith("]") or name.partition("[")[0] not in totals]
        more = f", and {counted(len(names) - len(shown), 'column')} for single groups" * (shown != names)
        lines.append(f"  {table}/: {rows} of {', '.join(shown)}{more}")
    return "\n".join([describe(plan.sweep.request.model), "", *map(plain, lines)])
