"""Where a theorem does not apply, its functional has no value."""

import numpy as np
import pytest
from builders import flow, open_model_of

from jaxepi import InputError

SIMULATE = {"until": 20, "every": 2, "initial": {"S": 100, "I": 1, "V": "4*exp(-a/50)"}, "lyapunov": True}


def test_a_sweep_says_at_which_points_the_assumptions_fail(run):
    parameters = {"incidence": "beta*S*I*(1+crowding*I)/(1+0.2*I)", "waning": 0.02}
    table = {
        "columns": {"crowding": [0, 0, 0.3, 0], "vaccination": [0.3, 3, 0.3, 0.3], "first": [1, 1, 1, 0]}
    }
    simulate = SIMULATE | {"initial": SIMULATE["initial"] | {"I": "first"}}
    results = run("vaccine_age", parameters=parameters, table=table, simulate=simulate)
    notes = results.points.lyapunov_note
    assert notes[:2].isna().all() and "concave" in notes[2] and "zero" in notes[3]
    li, yang = (
        results.trajectories[name].to_numpy().reshape(4, -1) for name in ("lyapunov", "lyapunov_yang")
    )
    assert (np.diff([*li[:2], yang[0]]) < 0).all()
    assert np.isnan(li[2:]).all() and np.isnan(yang[1:]).all()


def test_another_form_of_model_is_refused(run):
    with pytest.raises(InputError, match="assumes that 'vaccination' is constant"):
        run("vaccine_age", parameters={"vaccination": "0.1*I"}, simulate=SIMULATE)
    own = open_model_of("S V I", flow("S", "I", rate="2*I"), flow("I", "V", rate=1), death=0.1)
    with pytest.raises(InputError, match="only for the flows of the built-in"):
        run(own, simulate=SIMULATE)


@pytest.mark.slow
def test_a_functional_of_a_leaky_vaccine_converges_when_saved_times_lie_inside_steps(run):
    """A step's exposure after a saved time was lost, so the error fell only in proportion to the step."""
    start = {"S": 250, "I": 2, "V": "5*exp(-a/25)"}
    parameters = {
        "recruitment": 10,
        "death": 0.02,
        "recovery": 1.5,
        "beta": 0.015,
        "efficacy": "0.9*exp(-a/100)",
    }
    results = run(
        "newborn_leaky",
        parameters=parameters,
        simulate={"until": 40, "every": 0.5, "initial": start, "lyapunov": True},
    )
    assert results.points.status[0] == "ok"
    assert (results.trajectories.lyapunov.diff()[1:] <= 1e-4 * results.trajectories.lyapunov[0]).all()
