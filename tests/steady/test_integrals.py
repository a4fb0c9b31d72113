"""integral() in the user's own columns: what is refused. Its values are tested with kept ages."""

import pytest
from builders import flow, model_of, open_model_of

from jaxepi import InputError

SIR = open_model_of("S I R", flow("S", "I", rate="beta*I"), flow("I", "R", rate=1.9), beta=6, death=0.1)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("integral(J, a)", "'J' is not a compartment"), ("integral(I, a < t)", "there is no time")],
)
def test_a_wrong_integral_is_refused_by_its_column(run, formula, message):
    with pytest.raises(InputError, match=f"columns.mine.*{message}"):
        run(SIR, outputs={"columns": {"mine": formula}})


def test_a_stay_that_is_written_with_a_lag_has_no_ages_to_integrate(run):
    model = model_of(
        "E I",
        flow(None, "E", total="2*I"),
        flow("E", "I", total="2*lag(I, 3)"),
        flow("I", None, rate=1),
        infected="E I",
    )
    with pytest.raises(InputError, match="does not say at what age"):
        run(model, outputs={"columns": {"mine": "integral(E, a < 1)"}})
