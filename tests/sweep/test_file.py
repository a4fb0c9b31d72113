"""Reading a sweep: what is refused and with which words, what is stored, and a fuzz test."""

import copy
import json
import random
import re
import tomllib

import numpy as np
import pytest

from jaxepi import InputError
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

FULL = """
model = "vaccine_age"

[parameters]
death = "1/80"
waning = "a^2/(a^2+half^2)/30"

[table]
columns = { place = ["north", "south"], Half = [4, 6] }

[grid]
vaccination = { from = 0.01, to = 1, count = 3, scale = "log" }
saturation = [0, "1/5", inf]

[sample]
method = "lhs"
count = 8
seed = 3
draw = { beta = { triangular = [0.5, 0.8, 1] }, recovery = { normal = { mean = 26, sd = 1 } } }

[outputs]
equilibrium = true
critical = ["vaccination"]
elasticities = ["beta"]
columns = { impact = "1 - R0/R0_without_vaccination" }

[simulate]
until = 10
every = 2
initial = { S = 100, I = 1, V = "4*exp(-a/5)" }
tolerance = 1e-3

[sensitivity]
of = ["R0", "impact"]
"""
UNIT = {"uniform": [0, 1]}


def planned(**sections):
    return Plan.of(load_sweep({"model": "vaccine_age", **sections}))


def drawing(draw, **keys):
    return {"sample": {"count": 10, "draw": {"beta": draw}, **keys}}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"grids": {}}, "unknown key 'grids'. Did you mean 'grid'"),
        ({"model": "vacine_age"}, "Did you mean 'vaccine_age'"),
        ({"model": 3}, "model: needs text"),
        ({"grid": [1, 2]}, "[grid]: needs a table"),
        ({"grid": {"vacination": [1]}}, "Did you mean 'vaccination'"),
        ({"grid": {"beta": []}}, "[grid]: beta: needs at least one value"),
        ({"grid": {"beta": [True]}}, "beta: needs a number, not true"),
        ({"grid": {"beta": {"from": 0, "to": 1}}}, "beta: 'count' is missing"),
        ({"grid": {"beta": {"from": 0, "to": 1, "count": 2.5}}}, "count: needs a whole number"),
        ({"grid": {"beta": {"from": 0, "to": 1, "count": 1}}}, "both ends"),
        ({"grid": {"beta": {"from": 0, "to": 1, "count": 3, "scale": "log"}}}, "above 0"),
        ({"grid": {"beta": {"from": 0, "to": 1, "count": 10**30}}}, "at most 10,000,000,000 points"),
        (
            {"grid": {name: {"from": 1, "to": 2, "count": 10**6} for name in ("beta", "death")}},
            "the limit is",
        ),
        ({"grid": {"beta": [1]}, **drawing(UNIT)}, "'beta' is swept in more than one"),
        ({"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        ({"parameters": {"waning": 0.1}, "grid": {"protection": [1, 2]}}, "nothing uses 'protection'"),
        (drawing(UNIT, method="sobel"), "Did you mean 'sobol'"),
        (drawing(UNIT, seed=-1), "seed: needs a whole number"),
        (drawing([0, 1]), "beta: needs one distribution"),
        (drawing({"unifrom": [0, 1]}), "Did you mean 'uniform'"),
        (drawing({"uniform": [1, 0]}), "[low, high] in rising order"),
        (drawing({"loguniform": [0, 1]}), "above 0"),
        (drawing({"normal": [0, 1]}), "{ mean = ..., sd = ... }"),
        (drawing({"gamma": {"shape": 1, "rate": 2}}), "unknown key 'rate'"),
        (
            {"table": {"columns": {"beta": [1, None]}}},
            "column 'beta': row 2 of the values: the cell has no number",
        ),
        ({"table": {"columns": {"Beta": ["high"]}}}, "column 'Beta': row 1"),
        ({"table": {"columns": {"beta": [1], "BETA": [2]}}}, "another column also gives 'beta'"),
        ({"table": {"columns": {"year": [2020]}}}, "A column of labels must hold text"),
        ({"table": {"columns": {"Status": ["new"]}}}, "their own column 'Status'"),
        ({"table": {"path": "absent.csv"}}, "absent.csv"),
        ({"outputs": {"equilibria": True}}, "Did you mean 'equilibrium'"),
        ({"outputs": {"equilibrium": "yes"}}, "equilibrium: needs true or false"),
        ({"outputs": {"critical": True}}, "critical: needs a list of parameters"),
        ({"simulate": {"every": 1}}, "'until' is missing"),
        ({"simulate": {"until": -1}}, "until: needs a number above 0"),
        ({"simulate": {"until": 1, "initial": {"S": -1}}}, "initial: S: needs a number of people"),
        ({"simulate": {"until": 1, "start": "endemic"}}, "start: 'endemic' is not a choice"),
        ({"simulate": {"until": 1, "densities": ["V"], "ages": [2, 1]}}, "rising order"),
        ({"sensitivity": {"of": ["R0"]}}, "needs a [sample]"),
        ({"sensitivity": {"of": ["RO"]}, **drawing(UNIT)}, "no numeric column is called 'RO'"),
    ],
)
def test_a_mistake_is_named(sections, words):
    with pytest.raises(InputError, match=re.escape(words)):
        planned(**sections)


def test_paths_start_at_the_sweep_file_and_headers_find_their_parameters(tmp_path):
    (tmp_path / "rows.csv").write_text("Place,When, WANING RATE \nA,2024-03-01,0.1\nB,2024-04-01,0.2\n")
    (tmp_path / "sweep.toml").write_text('model = "vaccine_age"\n[table]\npath = "rows.csv"')
    columns = load_sweep(tmp_path / "sweep.toml").design.at(np.arange(2))
    assert {name: column.tolist() for name, column in columns.items()} == {
        "Place": ["A", "B"],
        "When": ["2024-03-01", "2024-04-01"],
        "waning_rate": [0.1, 0.2],
    }


def test_settings_reach_parameters_axes_and_keys():
    settings = {"death": 0.02, "vaccination": 0.3, "simulate.until": 4, "sample.count": 20}
    sweep = load_sweep(tomllib.loads(FULL), settings)
    assert sweep.request.model.parameters["death"] == 0.02
    assert sweep.request.simulate.until == 4
    assert sweep.design.count == 2 * 1 * 3 * 20
    assert set(sweep.design.at(np.arange(120))["vaccination"]) == {0.3}
    with pytest.raises(InputError, match="--set beta"):
        load_sweep(tomllib.loads(FULL), {"beta": 1})


def test_a_dict_may_hold_numpy_values():
    design = load_sweep(
        {"model": "vaccine_age", "grid": {"beta": np.arange(3), "protection": range(2)}}
    ).design
    assert design.at(np.array([5])) == {"beta": [2], "protection": [1]}


def test_the_stored_sweep_is_strict_json_and_reads_back_the_same():
    sweep = load_sweep(tomllib.loads(FULL))
    again = load_sweep(json.loads(json.dumps(sweep.to_dict(), allow_nan=False)))
    assert again.request == sweep.request
    assert again.to_dict() == sweep.to_dict()
    points = np.arange(sweep.design.count)
    np.testing.assert_equal(again.design.at(points), sweep.design.at(points))


ODD_VALUES = [
    *(0, -1, 1, 0.5, 10**400, 2**63, 1e308, -1e308, 5e-324, float("inf"), float("nan"), True, False, None),
    *("", " ", "beta", "R0", "I", "a", "point", "1/0", "9^9^9", "\0", "é" * 300, "(" * 500, "../x", "/"),
    *([], [[]], [0], ["x", 1], [None], {}, {"": 1}, {"beta": {}}, {1: 2}, {"table": "x"}, UNIT),
]


def places(node):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(value, dict | list):
            yield from places(value)


def accepted(source):
    """Whether the sweep is accepted. If it is, it can be stored and its points can be made."""
    try:
        plan = Plan.of(load_sweep(source))
    except InputError:
        return False
    json.dumps(plan.record(shards=1), allow_nan=False)
    design = plan.sweep.design
    assert all(len(column) == 2 for column in design.at(np.array([0, design.count - 1])).values())
    return True


def test_any_values_give_a_sweep_or_a_refusal(tmp_path):
    chance = random.Random(1)
    trap = tmp_path / "ran"
    odd = [*ODD_VALUES, f"__import__('os').mkdir('{trap}')"]
    outcomes = []
    for _ in range(600):
        document = tomllib.loads(FULL)
        node, key = chance.choice(list(places(document)))
        value, change = copy.deepcopy(chance.choice(odd)), chance.random()
        if change < 0.1:
            del node[key]
        elif change < 0.25 and isinstance(node, dict) and isinstance(value, str):
            node[value] = node.pop(key)
        else:
            node[key] = value
        outcomes.append(accepted(document))
    assert 20 < sum(outcomes) < 300
    assert not trap.exists()


def test_any_bytes_give_a_sweep_or_a_refusal(tmp_path):
    chance = random.Random(2)
    path, outcomes = tmp_path / "sweep.toml", []
    for _ in range(400):
        content = bytearray(FULL.encode())
        start = chance.randrange(len(content))
        noise = chance.choice([b"", chance.randbytes(2), bytes(chance.choices(b'09.e-[]{}",=\n', k=2))])
        content[start : start + chance.randrange(4)] = noise
        path.write_bytes(content)
        outcomes.append(accepted(path))
    assert 20 < sum(outcomes) < 300


def test_a_table_of_an_inline_model_is_found_beside_the_sweep_file(tmp_path):
    (tmp_path / "course.csv").write_text("age,value\n0,0.5\n10,0.25\n")
    (tmp_path / "sweep.toml").write_text("""
[model]
compartments = ["S", "I"]
infected = ["I"]
flows = [{ from = "S", to = "I", rate = "I" }, { from = "I", to = "S", rate = "recovery" }]
parameters = { recovery = { table = "course.csv" } }
""")
    stored = load_sweep(tmp_path / "sweep.toml").to_dict()["model"]["parameters"]["recovery"]
    assert [0.5, 0.25] in stored.values()
