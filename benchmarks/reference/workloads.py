"""The right answers to the sweeps of benchmarks/workloads/, each with a bound on its error."""

from collections.abc import Mapping, Sequence
from math import atan, exp, inf

import numpy as np
from scipy.integrate import quad, solve_ivp

from benchmarks.errors import gap
from benchmarks.peers import country, monodromy
from benchmarks.reference import builtin, characteristics, steps
from benchmarks.reference.characteristics import Rates
from benchmarks.reference.steps import Columns

ACCURACY = 1e-7
_POX = {
    "recruitment": 13,
    "death": 1 / 75,
    "beta": 0.8,
    "saturation": 0.2,
    "recovery": 26,
    "disease_death": 0.014,
}


def _thresholds(vaccination: float, half: float) -> tuple[Columns, float]:
    """Closed forms in the mean stay in V, which is one integral."""
    births, death, beta, saturation, recovery, disease_death = _POX.values()
    stay, error = quad(
        lambda a: exp(-death * a - (a - half * atan(a / half)) / 30), 0, inf, epsabs=0, epsrel=1e-13
    )
    leaving, drain = recovery + disease_death + death, death * (1 + vaccination * stay)
    r0 = beta * births / (drain * leaving)
    cases = max(r0 - 1, 0) / (beta / drain + saturation)
    free, endemic = births / drain, (births - leaving * cases) / drain
    values = {
        "R0": r0,
        "dfe_S": free,
        "dfe_V": vaccination * stay * free,
        "eq_S": endemic,
        "eq_V": vaccination * stay * endemic,
        "eq_I": cases,
        "critical_vaccination": (beta * births / (death * leaving) - 1) / stay,
    }
    return {name: np.array([value]) for name, value in values.items()}, error / stay


def _delay(**point: float) -> tuple[Columns, float]:
    parameters = _POX | point | {"waning_rate": 1 / 65, "susceptible": 100, "cases": 1}
    return steps.trajectory(builtin.vaccine_stages(), parameters, np.arange(101.0), ACCURACY)


def _age(vaccination: float, half: float) -> tuple[Columns, float]:
    rates = Rates(13, 0, vaccination, 0.8, 0.2, 26, 0.014, 1 / 75)
    return characteristics.trajectory(
        rates, lambda a: a**2 / (a**2 + half**2) / 30, np.zeros_like, 100, 100, 50
    )


def _two_ages(**point: float) -> tuple[Columns, float]:
    death = 1 / (80 * 365)
    fixed = {"recruitment": 6e7 * death, "death": death, "recovery": 0.1, "w": 2 / (12 * 365)}
    equations = builtin.two_ages("1.1e-7*c**2*J1/(1 + 1e-4*c**2*J1)")
    parameters = fixed | point | {"susceptible": 2.5e7, "cases": 100}
    return steps.trajectory(equations, parameters, np.arange(0.0, 10951, 30), ACCURACY)


def _leaky(coverage: float, fading: float) -> tuple[Columns, float]:
    def waning(a: np.ndarray) -> np.ndarray:
        return np.where(a > 25, 0.002, (a > 10) * 0.004 * (a - 10) ** 2 * np.exp(-0.5 * (a - 10)))

    rates = Rates(10 * (1 - coverage), 10 * coverage, 0, 0.012, 0, 1.5, 0.05, 0.02)
    return characteristics.trajectory(rates, waning, lambda a: 1 - 0.95 * np.exp(-a / fading), 300, 100, 10)


def _groups(uptake: float, speed: float) -> tuple[Columns, float]:
    """The hazard of waning is that of three exponential phases in a row, so the equations are ordinary."""

    def slopes(_: float, state: np.ndarray) -> np.ndarray:
        susceptible, *phases, exposed, infectious, _recovered = state.reshape(7, -1)
        force, doses = country.TRANSMISSION @ infectious, uptake * country.YEARS / 45 * susceptible
        entering = [doses, speed * phases[0], speed * phases[1]]
        return np.concatenate(
            [
                speed * phases[2] - doses - force * susceptible,
                *(entry - (speed + force / 4) * phase for entry, phase in zip(entering, phases, strict=True)),
                force * (susceptible + sum(phases) / 4) - exposed / 3,
                exposed / 3 - infectious / 4,
                infectious / 4,
            ]
        )

    def totals(tolerance: float) -> np.ndarray:
        start = np.zeros((7, len(country.PEOPLE)))
        start[0], start[5] = country.PEOPLE, country.CASES
        days = country.DAYS
        path = solve_ivp(
            slopes, days[[0, -1]], start.ravel(), "DOP853", days, rtol=tolerance, atol=tolerance
        ).y
        return np.add.reduceat(path.reshape(7, -1, len(days)).sum(1), [0, 1, 4, 5, 6])

    fine = totals(1e-12)
    return dict(zip("SVEIR", fine, strict=True)), gap(totals(1e-10), fine, axis=1)


def _seasons(swing: float, vaccination: float) -> tuple[Columns, float]:
    """In a Fourier series, R0 and the growth rate are eigenvalues of matrices (Bacaër, 2007)."""
    stay, death = monodromy.mean_stay(1e-13), monodromy.DEATH
    susceptible = 1 / (1 + vaccination * stay)

    def thresholds(most: int) -> np.ndarray:
        one = np.eye(2 * most + 1)
        turning = np.diag(2j * np.pi * np.arange(-most, most + 1))
        infecting = monodromy.BETA * (one + swing * (np.eye(len(one), k=-1) - np.eye(len(one), k=1)) / 2j)
        latent, infectious = (
            turning + (rate + death) * one for rate in (monodromy.ONSET, monodromy.RECOVERY)
        )
        r0 = np.abs(
            np.linalg.eigvals(np.linalg.solve(latent @ infectious, monodromy.ONSET * infecting))
        ).max()
        roots = np.linalg.eigvals(
            np.block([[-latent, susceptible * infecting], [monodromy.ONSET * one, -infectious]])
        )
        return np.array([r0 * susceptible, roots[np.abs(roots.imag) < 1].real.max(), (r0 - 1) / stay])

    fine = thresholds(20)[:, None]
    columns = dict(zip(("R0", "growth_rate", "critical_vaccination"), fine, strict=True))
    return columns, gap(thresholds(14)[:, None], fine, axis=1)


_SOLVERS = {
    "thresholds": _thresholds,
    "delay": _delay,
    "age": _age,
    "two_ages": _two_ages,
    "leaky": _leaky,
    "groups": _groups,
    "seasons": _seasons,
}


def answers(workload: str, points: Sequence[Mapping[str, float]]) -> tuple[Columns, float]:
    """Each column by point and saved time, and the worst bound."""
    solved, doubts = zip(*(_SOLVERS[workload](**point) for point in points), strict=True)
    return {name: np.array([columns[name] for columns in solved]) for name in solved[0]}, max(doubts)
