"""The GPU kernels of each workload, as PTX, and what NVIDIA's assembler makes of them. It needs no card.

    python -m benchmarks.kernels --out DIR [WORKLOAD ...]

The first part of each sweep is computed on the processor, to learn which kernels it launches and how often.
"""

import argparse
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.processes import usable_cores
from jaxepi.engine import cuda, llvm
from jaxepi.engine.device import Arrays, Binary, Device, Launch
from jaxepi.engine.host import Processor
from jaxepi.engine.lower import Program
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

WORKLOADS = Path(__file__).parent / "workloads"
CARDS = ("sm_80", "sm_90", "sm_120")


@dataclass
class Seen:
    source: llvm.Assembly
    launches: list[int] = field(default_factory=list)  # the points of each


class Recorder:
    """In a card's place. It keeps each kernel's form for a GPU, and runs the processor's."""

    def __init__(self) -> None:
        self.kernels: dict[bytes, Seen] = {}

    def target(self) -> str:
        return "recorder"

    def compile(self, program: Program, real: np.dtype) -> Binary:
        binary = Processor().compile(program, real)
        self.kernels[binary.code] = Seen(llvm.source(program, "gpu"))
        return binary

    def load(self, binary: Binary) -> Launch:
        launch = Processor().load(binary)

        def counted(count: int, inputs: Arrays, shared: Arrays, outputs: Arrays) -> np.ndarray:
            self.kernels[binary.code].launches.append(count)
            return launch(count, inputs, shared, outputs)

        return counted

    def for_xla(self) -> None:
        return None


def kernels_of(workload: Path, precision: str) -> list[Seen]:
    plan, recorder = Plan.of(load_sweep(workload, None, precision)), Recorder()
    design, device = plan.sweep.design, Device(recorder, is_native=True)
    count = min(plan.record(1)["points_per_part"], design.count)
    points = design.at(np.arange(count))
    for _ in range(2):  # the first time includes the check against JAX
        for kernel in recorder.kernels.values():
            kernel.launches.clear()
        plan.evaluator({name: points[name] for name in design.swept}, count, device)
    if device.log.fallbacks:
        raise SystemExit(f"{workload.stem} is left to XLA: {min(device.log.fallbacks)}")
    return list(recorder.kernels.values())


def assembled(path: Path, card: str) -> str:
    """A thread's registers, and the bytes that its code stores because they are too few."""
    if not shutil.which("ptxas"):
        return "no ptxas"
    cubin = path.with_suffix(f".{card}.cubin")
    ran = subprocess.run(["ptxas", "-v", f"-arch={card}", path, "-o", cubin], capture_output=True, text=True)
    cubin.unlink(missing_ok=True)
    if ran.returncode:
        raise SystemExit(f"ptxas refuses {path} for {card}:\n{ran.stderr}")
    patterns = r"Used (\d+) registers", r"(\d+) bytes spill stores"
    return ", ".join(re.findall(pattern, ran.stderr + ran.stdout)[0] for pattern in patterns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help="default: all")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--precision", choices=["float64", "float32"], default="float64")
    options, known = parser.parse_args(), sorted(path.stem for path in WORKLOADS.glob("*.toml"))
    if set(options.workloads) - set(known):
        parser.error(f"the workloads are {', '.join(known)}")
    options.out.mkdir(parents=True, exist_ok=True)
    heads = ["kernel", "operations", "scratch bytes a point", "launches a part (points)"]
    heads += [f"{card}: registers, spilled bytes" for card in CARDS]
    print("|", " | ".join(heads), "|\n|" + " --- |" * len(heads))
    kernels = {}
    for name in options.workloads or known:
        for number, kernel in enumerate(kernels_of(WORKLOADS / f"{name}.toml", options.precision), 1):
            kernels[path := options.out / f"{name}-{number}.ptx"] = kernel
            path.write_bytes(cuda.ptx(kernel.source))
    with ThreadPoolExecutor(usable_cores()) as pool:
        reports = {path: pool.map(assembled, [path] * len(CARDS), CARDS) for path in kernels}
        for path, kernel in kernels.items():
            launches = f"{len(kernel.launches)} ({sum(kernel.launches)})"
            row = [path.stem, kernel.source.operations, kernel.source.scratch_bytes, launches, *reports[path]]
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
