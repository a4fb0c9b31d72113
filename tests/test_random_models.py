"""Laws that any model obeys, on seeded random ones."""

import random

import numpy as np
import pytest
from builders import flow, open_model_of, slow

import jaxepi


def random_model(draw):
    def rate(low=0.2, high=1.5):
        return round(draw.uniform(low, high), 2)

    def passage():
        return draw.choice(
            [
                {"rate": rate()},
                {"after": rate(1, 4)},
                {"rate": f"{rate()} if a > {rate()} else 0"},
                {"rate": f"{rate()}*a/(1+a)"},
            ]
        )

    force = draw.choice(["beta*I", "beta*I/(1+3*I)", f"beta*lag(I, {rate()})", "beta*integral(I, exp(-a/3))"])
    is_latent = draw.random() < 0.5
    entry = "E" if is_latent else "I"
    flows = [
        flow("S", entry, rate=force),
        flow("S", "V", rate=rate(0.05, 0.3)),
        flow("V", "S", **passage()),
        flow("V", entry, rate=f"{draw.choice([0, 0.2])}*{force}"),
        flow("I", draw.choice("SV"), **passage()),
        *([flow("E", "I", rate=rate())] if is_latent else []),
    ]
    return open_model_of(
        "S V I" + " E" * is_latent, *flows, infected=f"I {'E' * is_latent}", death=0.1, beta=1
    )


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 4))])
def test_mass_sign_rest_and_threshold(run, seed):
    model = random_model(random.Random(seed))
    names = list(model.compartments)
    grid = {"beta": np.array([0.8, 1.25, 3]) / float(jaxepi.r0(model))}

    small = run(
        model, grid=grid, simulate={"until": 60, "every": 5, "start": "disease_free", "initial": {"I": 1e-20}}
    )
    infected = small.trajectories.I.to_numpy().reshape(3, -1)
    assert (small.points.status == "ok").all()
    np.testing.assert_allclose(small.points.R0, [0.8, 1.25, 3])
    assert (infected[:, -1] > infected[:, 6]).tolist() == [False, True, True]

    resting = run(model, grid=grid, simulate={"until": 20, "every": 5, "start": "equilibrium"}).trajectories
    sizes = resting[names].to_numpy().reshape(3, 5, -1)
    np.testing.assert_allclose(sizes, np.broadcast_to(sizes[:, :1], sizes.shape), rtol=2e-4)
    assert (sizes[1:] > 0).all()

    for table in (small.trajectories, resting):
        assert (table[names] >= 0).all(axis=None)
        np.testing.assert_allclose(table[names].sum(axis=1), 1, rtol=1e-4)
