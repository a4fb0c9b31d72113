"""Holds jaxepi to independent solvers on random models and on the built-in ones.

Each model runs on both engines. It fails unless, on each, no ok point is beyond three tolerances, 99% are within one,
and 99% of the points are ok. It also fails if the native engine leaves any of its work to XLA.
"""

import argparse
import multiprocessing
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from benchmarks.honesty.builtin import BUILTINS, builtin_case
from benchmarks.honesty.case import Case
from benchmarks.honesty.generator import NAMES, random_case
from benchmarks.honesty.judge import ENGINES, Outcome, Verdict, judge

_CACHE = Path("results/benchmarks/references")
_MODELS_A_PROCESS = 5  # a process keeps every kernel that it has compiled


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.honesty", description=__doc__)
    parser.add_argument("--models", type=int, default=240, help="how many random models; by default 240")
    parser.add_argument("--points", type=int, default=10, help="for each model; by default 10")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--engine", choices=ENGINES, help="only this one; by default both")
    parser.add_argument("--tolerance", type=float, default=1e-4)
    parser.add_argument("--jobs", type=int, default=1, help="how many processes")
    switches = (*NAMES, "builtin")
    parser.add_argument(
        "--without", nargs="+", default=[], choices=switches, metavar="NAME", help=f"of {', '.join(switches)}"
    )
    parser.add_argument(
        "--model",
        nargs="+",
        help=f"only these: numbers, or of {', '.join(BUILTINS)}. One alone is shown point by point",
    )
    parser.add_argument(
        "--sweep", action="store_true", help="print the sweep file of --model, and run nothing"
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.model or () if name not in BUILTINS and not name.isdecimal()]:
        parser.error(f"there is no model {unknown[0]}")
    if arguments.sweep and len(arguments.model or ()) != 1:
        parser.error("--sweep needs one --model")
    if min(arguments.points, arguments.jobs, arguments.models) < 1:
        parser.error("--models, --points and --jobs must be at least 1")
    arguments.engines = (arguments.engine,) if arguments.engine else ENGINES
    return arguments


def _case(name: str, arguments: argparse.Namespace) -> Case:
    if name in BUILTINS:
        case = builtin_case(arguments.seed, name, arguments.points)
    else:
        case = random_case(arguments.seed, int(name), arguments.points, arguments.without)
    case.sweep["simulate"]["tolerance"] = arguments.tolerance
    return case


def _error(outcome: Outcome) -> str:
    return f"{outcome.error:.2g} tolerances in {outcome.column}"


def _line(case: Case, outcomes: list[Outcome]) -> str:
    parts = [f"{count} {status}" for status, count in Counter(each.status for each in outcomes).items()]
    if measured := [each for each in outcomes if each.error is not None]:
        parts.append(f"worst {_error(max(measured, key=lambda each: each.error))}")
    if outcomes[0].fallback:
        parts.append(f"FELL BACK ({outcomes[0].fallback})")
    traits = f"  [{', '.join(case.traits)}]" if case.traits else ""
    return f"{case.name} on {outcomes[0].engine}: {', '.join(parts)}{traits}"


def _judged(names: list[str], arguments: argparse.Namespace) -> list[Outcome]:
    from jaxepi.cli import tune_process

    tune_process(runs_here=True, needs_gpu=True)
    outcomes = []
    for name in names:
        case = _case(name, arguments)
        for judged in judge(case, arguments.engines, _CACHE):
            outcomes += judged
            lines = [_line(case, judged)]
            for each in judged if len(arguments.model or ()) == 1 else ():
                lines.append(f"  point {each.point}: {each.status if each.error is None else _error(each)}")
            print("\n".join(lines), flush=True)  # at once, so that a log outlasts an interruption
    return outcomes


def _summary(title: str, outcomes: list[Outcome]) -> str:
    verdict = Verdict.of(outcomes)
    lines = [
        f"{title}: {verdict.points:,} points over {len({each.model for each in outcomes})} models, "
        f"{verdict.ok:.2%} ok, {verdict.within:.2%} of those within the tolerance, "
        f"the worst at {verdict.worst:.2g} tolerances: {'holds' if verdict.holds else 'FAILS'}"
    ]
    offences = {
        "beyond three tolerances": [each for each in outcomes if (each.error or 0) > 3],
        "between one and three": [each for each in outcomes if 1 < (each.error or 0) <= 3],
        "not ok": [each for each in outcomes if each.status != "ok"],
        "without a sure reference": [each for each in outcomes if each.status == "ok" and each.error is None],
        "left to XLA": [each for each in outcomes if each.fallback],
    }
    for offence, found in offences.items():
        if found:
            models = " ".join(dict.fromkeys(each.model for each in found))
            lines.append(f"  {offence}: {len(found)}, in the models {models}")
    return "\n".join(lines)


def main() -> None:
    arguments = _arguments()
    if arguments.sweep:
        print(_case(arguments.model[0], arguments).sweep_file())
        return
    builtins = () if "builtin" in arguments.without else BUILTINS
    names = arguments.model or [*builtins, *map(str, range(arguments.models))]
    size = min(_MODELS_A_PROCESS, -(-len(names) // arguments.jobs))

    def in_new_process(start: int) -> list[Outcome]:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_judged, names[start : start + size], arguments).result()

    with ThreadPoolExecutor(arguments.jobs) as threads:
        outcomes = [
            each for batch in threads.map(in_new_process, range(0, len(names), size)) for each in batch
        ]
    groups: dict[str, list[Outcome]] = {}
    for each in outcomes:
        groups.setdefault(
            f"{'built-in' if each.model in BUILTINS else 'random'} on {each.engine}", []
        ).append(each)
    print("", *(_summary(title, group) for title, group in groups.items()), sep="\n")
    sys.exit(not all(Verdict.of(group).holds for group in groups.values()))
