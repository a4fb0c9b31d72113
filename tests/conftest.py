"""Settings of the whole test run."""

import gc
import os
from importlib.metadata import version

import pytest

# Tests are short, and nearly all their time is compiling. Kernels of a sweep set these options for themselves.
_FLAGS = ["--xla_backend_optimization_level=0", os.environ.get("XLA_FLAGS", "")]
if version("jaxlib").startswith("0.10."):  # an unknown flag ends the process
    _FLAGS.append("--xla_cpu_use_fusion_emitters=false")
os.environ["XLA_FLAGS"] = " ".join(_FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a worker of its own
gc.set_threshold(100_000)  # tracing makes many objects and little garbage


@pytest.fixture(scope="session", autouse=True)
def cache_folder(tmp_path_factory):
    """Keeps the tests' kernels out of the user's own cache."""
    folder = tmp_path_factory.mktemp("cache")
    os.environ["JAXEPI_CACHE_DIR"] = str(folder)
    return folder


@pytest.fixture
def run(tmp_path_factory):
    """Runs a sweep, given by its sections."""
    import jaxepi

    return lambda model, **sections: jaxepi.run(
        {"model": model, **sections}, tmp_path_factory.mktemp("out"), quiet=True
    )


@pytest.fixture
def saved(tmp_path):
    """Saves a text as a file, and gives its path."""

    def save(text, encoding="utf-8"):
        (tmp_path / "rows.csv").write_bytes(text.encode(encoding))
        return str(tmp_path / "rows.csv")

    return save
