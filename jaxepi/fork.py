"""JAX's threads do not survive a fork, and a child that uses it waits for them for ever."""

import os
import sys
from pathlib import Path

_FORKED_WITHOUT_EXEC = 0x40  # among the flags in Linux's /proc/PID/stat


def require_working_jax() -> None:
    if _is_broken:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang here. Start processes with 'spawn', "
            "as in multiprocessing.get_context('spawn').Pool(). One jaxepi.run already uses every core"
        )


def _has_jax_started() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _was_forked_before_import() -> bool:
    """Whether JAX counts as started in a forked process that has none of its threads."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = [path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")]
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED_WITHOUT_EXEC) and not any(name.startswith(b"tf_") for name in names)


def _after_fork() -> None:
    global _is_broken
    _is_broken = _has_jax_started()


_is_broken = _has_jax_started() and _was_forked_before_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
