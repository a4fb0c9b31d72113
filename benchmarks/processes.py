"""Measuring in a new process, so that nothing is imported or compiled beforehand."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def call(module: str, cores: int | None, **arguments: Any) -> Any:
    """What the module's `serve`d function returns, in a process with an empty cache and at most so many cores."""
    with tempfile.TemporaryDirectory() as scratch:
        order, answer = Path(scratch, "order.json"), Path(scratch, "answer.json")
        order.write_text(json.dumps([cores, arguments]))
        subprocess.run(
            [sys.executable, "-m", module, order, answer, str(time.time())],
            env=os.environ | {"JAXEPI_CACHE_DIR": str(Path(scratch, "cache"))},
            cwd=Path(__file__).parent.parent,
            check=True,
        )
        return json.loads(answer.read_text())


def serve(function: Callable[..., Any]) -> None:
    """The other end of `call`. The function first gets the time at which its process was started."""
    order, answer, launched = sys.argv[1:]
    cores, arguments = json.loads(Path(order).read_text())
    if cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    Path(answer).write_text(json.dumps(function(float(launched), **arguments)))
