"""Every file in sweeps/ runs, and so does every example in the docs."""

import re
import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from builders import slow
from scipy.integrate import solve_ivp

import jaxepi

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(
    r"^(?:<!-- (?P<note>.*?) -->\n)?```(?P<language>\w*)\n(?s:(?P<code>.*?))^```$", re.MULTILINE
)


def assert_all_ok(sweep, out, **options):
    results = jaxepi.run(sweep, out, quiet=True, **options)
    statuses = results.points.filter(regex="^(optimize_|fit_)?status$")
    assert (statuses == "ok").all(axis=None)
    return results


def thinned(path):
    """Settings that keep three values of each range, so that the kernels are built the quick way."""
    axes = tomllib.loads(path.read_text()).get("grid", {})
    return {f"grid.{name}.count": 3 for name, axis in axes.items() if isinstance(axis, dict)}


SLOW = (
    *("campaign_month", "campaign_spacing", "cheapest_mix", "fit_waning", "rubella", "schedule", "who_first"),
    *("boudjema_2018", "li_2016", "peralta_2015", "wang_2011", "yang_2015"),
)
SWEEPS = [slow(path) if path.stem in SLOW else path for path in sorted(ROOT.glob("sweeps/*.toml"))]


@pytest.mark.parametrize("path", SWEEPS, ids=lambda path: path.name)
def test_a_sweep_runs_and_draws(path, tmp_path):
    assert assert_all_ok(path, tmp_path, set=thinned(path)).plot(format="svg")


@pytest.mark.parametrize("path", sorted(ROOT.glob("sweeps/*.py")), ids=lambda path: path.name)
def test_a_script_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    assert "0.7743" in capsys.readouterr().out


DEATH, WANING, REMOVAL = 1 / 75, 1 / 65, 26 + 0.014 + 1 / 75  # of vaccine_age


def critical_rate(protection=5, beta=0.8, waning_rate=WANING):
    """R0 = beta*S/REMOVAL, where S = 13/(DEATH + rate*(1 - returning))."""
    returning = np.exp(-DEATH * protection) * waning_rate / (waning_rate + DEATH)
    return (13 * beta / REMOVAL - DEATH) / (1 - returning)


def year_of_return(rate):
    """When cases next exceed 0.001, by SciPy's method of steps on S, log I and those whose immunity wanes."""

    def slopes(t, state, earlier):
        susceptible, cases, waning = state[0], np.exp(state[1]), state[2]
        force = 0.8 / (1 + 0.2 * cases)
        return [
            13 - (DEATH + rate + force * cases) * susceptible + WANING * waning,
            force * susceptible - REMOVAL,
            (rate * earlier(t - 5)[0] * np.exp(-5 * DEATH) if earlier else 0) - (WANING + DEATH) * waning,
        ]

    state, earlier = [100, 0, 0], None
    options = {"method": "LSODA", "dense_output": True, "rtol": 1e-9, "atol": 1e-9}
    for start in range(0, 200, 5):
        path = solve_ivp(slopes, (start, start + 5), state, args=(earlier,), **options)
        state, earlier = path.y[:, -1], path.sol
        if start and len(seen := path.t[path.y[1] > np.log(1e-3)]):
            return seen[0]


def check_readme(text, printed):
    assert f"# {critical_rate():.4f} a year" in text
    assert float(printed.split()[-1]) == pytest.approx(critical_rate(), rel=1e-8)


def check_tutorial(text, _printed):
    enough = jaxepi.read("results/enough").points
    np.testing.assert_allclose(enough.critical_vaccination, critical_rate(enough.protection), rtol=1e-8)
    assert f"at a rate of {critical_rate():.3f} a year" in text

    cases = jaxepi.read("out2").trajectories.query("point == 1 and t > 5")
    returns = year_of_return(0.6)
    assert cases.t[cases.I > 1e-3].min() == pytest.approx(returns, abs=0.6)
    assert f"seems gone for {round(returns, -1):.0f} years" in text

    uncertain = jaxepi.read("results/uncertain")
    drawn = uncertain.points[["protection", "beta", "waning_rate"]]
    np.testing.assert_allclose(uncertain.points.critical_vaccination, critical_rate(**drawn), rtol=1e-8)
    ranked = uncertain.sensitivity.sort_values("prcc", key=abs).parameter
    assert ranked.tolist() == ["protection", "beta", "waning_rate"]


QUOTED = {"README.md": check_readme, "tutorial.md": check_tutorial}  # the numbers in a page's prose


def examples(page):
    blocks = BLOCK.finditer(page.read_text())
    return [
        block for block in blocks if block["language"] in ("toml", "python") and block["note"] != "not run"
    ]


@pytest.mark.parametrize(
    "page",
    [slow(page) if page.stem in ("decisions", "stability") else page for page in PAGES if examples(page)],
    ids=lambda page: page.name,
)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch, capsys):
    """In an empty folder, in order. A note such as <!-- sirs.toml --> names a block's file."""
    monkeypatch.chdir(tmp_path)
    for index, block in enumerate(examples(page)):
        if block["language"] == "toml":
            (path := Path(block["note"] or f"{index}.toml")).write_text(block["code"])
            if "model" in tomllib.loads(block["code"]):
                assert_all_ok(path, f"out{index}", set=thinned(path))
            else:
                assert jaxepi.load_model(path).compartments
    script = "".join(block["code"] for block in examples(page) if block["language"] == "python")
    Path("script.py").write_text(script)
    runpy.run_path("script.py")
    if page.name in QUOTED:
        QUOTED[page.name](" ".join(page.read_text().split()), capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_quotes_the_sweeps_as_they_are():
    for entry in (ROOT / "docs/gallery.md").read_text().split("\n#")[1:]:
        for block in BLOCK.finditer(entry):
            sweep = (ROOT / re.search(r"sweeps/\w+\.toml", entry)[0]).read_text()
            assert [line for line in block["code"].splitlines() if line not in sweep] == []
