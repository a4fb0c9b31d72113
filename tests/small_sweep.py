"""One small sweep, with closed forms, whose compiled kernels the tests of the store and the pools share."""

import pandas as pd
import pytest

import jaxepi
from jaxepi.sweep import shape

MODEL = """
compartments = ["S", "I"]
infected = ["I"]
flows = [
  { from = "S", to = "I", rate = "beta*I/100", name = "infections" },
  { from = "I", to = "S", rate = "recovery" },
]
parameters = { beta = 1, recovery = 1 }
"""
SWEEP = """
model = "sis.toml"
table = { path = "rows.csv" }
sample = { method = "lhs", count = 45, seed = 1, draw = { beta = { uniform = [1.5, 3] } } }
simulate = { until = 4, every = 1, initial = { S = 99, I = 1 } }
sensitivity = { of = ["final_I"] }
"""
POINTS_PER_PART = 8


def write_sweep(folder):
    (folder / "sis.toml").write_text(MODEL)
    (folder / "rows.csv").write_text("illness,recovery\nlong,0.5\nshort,1\n")
    (folder / "sweep.toml").write_text(SWEEP)
    return folder / "sweep.toml"


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """The sweep's file. Its 90 points make 12 parts."""
    monkeypatch.setattr(shape.Shape, "points_per_part", lambda *_: POINTS_PER_PART)
    return write_sweep(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def plain(sweep, tmp_path):
    return jaxepi.run(sweep, tmp_path / "plain", quiet=True)


@pytest.fixture
def assert_equals_plain(plain):
    def compare(folder):
        assert jaxepi.read(folder).finished
        for table in ("points", "trajectories", "sensitivity"):
            found, expected = (pd.read_parquet(place / table) for place in (folder, plain.folder))
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)

    return compare
