"""What a modeller would use without jaxepi. Each peer is compiled once, and carries log I where there is one I."""

from typing import NamedTuple


class Peer(NamedTuple):
    name: str
    # "module.function" in this package. It takes a setting and the swept values, and gives values by saved time
    # and column. With a `batch`, the swept values are arrays, and the result is by point first.
    solver: str
    columns: tuple[str, ...]
    settings: tuple[float, ...]  # a tolerance, a step or a number of nodes
    batch: int | None = None
    is_fixed: bool = False  # the first setting counts, whatever the others' errors
    target: float = 1e-4  # else the fastest with an error within this counts, or the one that comes nearest


_STEADY = ("R0", "dfe_S", "dfe_V", "eq_S", "eq_V", "eq_I", "critical_vaccination")
_PERIODIC = ("R0", "growth_rate", "critical_vaccination")
_SVI, _SVIR = tuple("SVI"), tuple("SVIR")
_TOLERANCES = (1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7, 1e-7, 1e-8)
PEERS = {
    # jaxepi gives steady states to 1e-8, so their peers must too.
    "thresholds": (
        Peer("Numba by hand", "gauss.solve", _STEADY, (12, 16, 20, 24, 32, 48), batch=50_000, target=1e-8),
        Peer("SciPy", "quadrature.solve", _STEADY, (1e-4, 1e-6, 1e-8), target=1e-8),
    ),
    "delay": (
        Peer("Numba by hand", "dormand_prince.solve", _SVI, _TOLERANCES, batch=1000),
        Peer("jitcdde", "delay.solve", _SVI, _TOLERANCES),
    ),
    "age": (
        Peer("diffrax", "lines.solve", _SVI, (1 / 16, 1 / 4), batch=16, is_fixed=True),
        Peer("Numba upwind", "upwind.age", _SVIR, (0.005, 0.01, 0.0025), is_fixed=True),
    ),
    "two_ages": (Peer("Numba upwind", "upwind.two_ages", _SVIR, (1, 0.5, 0.25)),),
    "leaky": (Peer("Numba upwind", "upwind.leaky", _SVIR, (0.02, 0.005, 0.0025)),),
    "groups": (Peer("diffrax", "groups.solve", tuple("SVEIR"), (2, 1), batch=16, is_fixed=True),),
    "seasons": (Peer("SciPy", "monodromy.solve", _PERIODIC, (1e-5, 1e-6, 1e-7, 1e-8), target=1e-6),),
}
