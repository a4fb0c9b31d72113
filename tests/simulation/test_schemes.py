"""The discretisations in age, against closed forms and the conservation of people."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from builders import flow, model_of
from jax.flatten_util import ravel_pytree
from scipy.integrate import quad

from jaxepi.model.scope import Scope
from jaxepi.numerics.polynomials import gauss
from jaxepi.simulation.age.cohorts import cohort_count
from jaxepi.simulation.age.upwind import Upwind
from jaxepi.simulation.instant import Instant
from jaxepi.simulation.problem import Simulation
from jaxepi.simulation.resolution import MESHES, Limits, Resolution, limits
from jaxepi.simulation.run import Run
from jaxepi.simulation.section import Simulate
from jaxepi.simulation.setting import Setting
from jaxepi.simulation.vector_field import VectorField

WANING = "a/(1 + a)"  # the hazard of two exponential stages, whose survival is (1 + a)*exp(-a)
NO_CASES = flow("I", None, rate=1)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def run_of(model, mesh, horizon):
    structure = Simulation(model, [], Simulate()).structure
    return Run(
        structure,
        Setting({}, Scope({}), jnp.asarray(horizon), Resolution(mesh), Limits(*limits(1e-4, 0)), ()),
    )


def at_the_start(run, state):
    zero = jnp.zeros(())
    return Instant(run, state, zero, zero, {}, {})


@pytest.mark.parametrize("nodes", [2, 3])
def test_the_upwind_method_converges_at_its_order(nodes):
    """Entrants that grow as exp(2t) leave a density exp(-2a), whose integral is known."""

    def error(cells):
        upwind = Upwind(jnp.full(cells, float(cells)))
        ageing = jnp.eye(nodes * cells).reshape(-1, nodes, cells)
        ageing = upwind.rates(ageing, upwind.fluxes(ageing, jnp.zeros(len(ageing)))[:, :-1])
        entering = upwind.rates(jnp.zeros((nodes, cells)), jnp.eye(cells)[0])
        people = np.linalg.solve(
            2 * np.eye(len(ageing)) - ageing.reshape(len(ageing), -1).T, entering.ravel()
        )
        assert people.min() > 0
        return abs(people.sum() - (1 - np.exp(-2)) / 2)

    assert np.log2(error(8) / error(16)) == pytest.approx(2 * nodes - 1, abs=0.25)


@pytest.mark.parametrize(
    ("members", "moves", "share"),
    [("V", [], 1), ("V W", [flow("V", "W", rate=0.7, keep_age=True)], 1 - np.exp(-0.7 * 2))],
)
def test_cells_converge_at_their_order_for_one_member_and_for_two(members, moves, share):
    """With births exp(t), the density is exp(t - a) times the survival. A dose at age 2 samples it."""
    names = members.split()
    flows = flow(None, "V", total=1), flow(names, None, rate=WANING), *moves, NO_CASES
    model = model_of(f"{members} I", *flows, flow(names[-1], None, fraction=1, at_age=2, name="doses"))

    def error(split):
        @jax.jit
        def linear_system():
            run = run_of(model, MESHES[0]._replace(nodes=3, split=split), 2.5)
            first = run.first_state()
            keys = [*(one.key for name in names for one in run.classes[name]), run.totals["doses"]]
            zeros, unravel = ravel_pytree([first[key] for key in keys])

            def rates(vector):
                state = first | dict(zip(keys, unravel(vector), strict=True))
                found = VectorField(at_the_start(run, state)).derivatives().rates
                return ravel_pytree([found[key] for key in keys])[0]

            return jax.jacfwd(rates)(zeros), rates(zeros)

        matrix, births = linear_system()
        doses = np.linalg.solve(np.eye(len(births)) - matrix, births)[-1]
        return abs(doses - share * 3 * np.exp(-4))

    assert np.log2(error(4) / error(8)) == pytest.approx(5, abs=0.3)


def test_no_scheme_loses_anyone(one_run):
    """A closed population goes round through delay lines, stages, cells of its own and cells that it shares."""
    flows = (
        flow("S", "E", rate="(6 + 3*(a > 1))*integral(C, a*exp(-a))"),
        flow("E", "I", rate="0.7*a^-0.3"),
        flow("E", "I", after=2),
        flow("I", "J", rate=WANING, keep_age=True),
        flow("I", "J", fraction=0.4, at_age=0.5, keep_age=True),
        flow("I", "J", fraction=0.3, at=[3.3], keep_age=True),
        flow("I", "J", after=1, keep_age=True),
        flow("J", "C", after=2.5),
        flow("C", "S", rate=0.4),
    )
    model = model_of("S E I J C", *flows, infected="E I J C")
    found = jax.jit(one_run(model, [], np.arange(13), initial={"S": 1, "I": "0.1*exp(-a)"}))([])
    assert found.status == 0 and found.saved[:, 0].min() < 0.7
    np.testing.assert_allclose(found.saved.sum(1), 1.1, rtol=1e-9)


def test_a_first_density_under_a_steep_hazard_reaches_its_after(one_run):
    flows = flow("V", None, rate="0.5*a^1.5"), flow("V", "S", after=2), NO_CASES
    times = np.array([0, 0.1, 0.5, 1.5])
    found = jax.jit(one_run(model_of("V S I", *flows), [], times, initial={"V": "a < 2"}))([])
    exact = [quad(lambda age: np.exp(0.2 * (age**2.5 - 2**2.5)), 2 - time, 2)[0] for time in times]
    np.testing.assert_allclose(found.saved[:, 1], exact, atol=1e-5)


def test_a_start_at_rest_has_its_derivative_where_nobody_enters():
    """Its cells and its pool then integrate a smooth weight as the density (1 + a)*exp(-a) does."""
    flows = flow(None, "S", total=1), flow("S", None, rate=1), flow("S", "V", rate="uptake"), NO_CASES
    model = model_of("S V I", *flows, flow("V", None, rate=WANING), uptake=1)
    simulation = Simulation(model, ["uptake"], Simulate(start="disease_free"))

    def weighted(uptake):
        run, _ = simulation.prepare({"uptake": uptake}, jnp.ones(()), Resolution(MESHES[1]), limits(1e-4, 1))
        found = at_the_start(run, run.first_state()).ages_in("V")
        nodes = found.edges[:-1] + gauss(len(found.in_cells))[0][:, None] * jnp.diff(found.edges)
        return jnp.sum(found.in_cells * jnp.exp(-nodes / 4)) + jnp.sum(
            found.at_ages * jnp.exp(-found.ages / 4)
        )

    assert jax.jit(jax.jacfwd(weighted))(0.0) == pytest.approx(1 / 1.25 + 1 / 1.25**2, rel=1e-5)


def test_a_dose_that_has_no_edge_of_its_own_counts_as_error():
    flows = flow(None, "S", total=1), flow("S", None, fraction=0.9, at_age=0.08), flow("S", None, after=75)
    model = model_of("S I", *flows, NO_CASES)
    coarse, fine = (
        jax.jit(lambda mesh=mesh: run_of(model, mesh, 100.0).quadrature_error)() for mesh in MESHES[1:3]
    )
    assert coarse > 1e-4 and fine < 1e-12


def test_those_who_start_too_old_for_two_stays_have_a_cohort_to_join():
    flows = (
        flow("M", "S", after=1, keep_age=True),
        flow("S", "V", after=2),
        flow("V", None, after=3),
        NO_CASES,
    )
    structure = Simulation(model_of("M S V I", *flows), [], Simulate(initial={"M": "exp(-a)"})).structure
    assert cohort_count(structure.equations, structure.origins, "V") > 0
