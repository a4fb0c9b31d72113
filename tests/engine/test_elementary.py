"""exp, log and their kin against NumPy, in units of the last place."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from engine.forms import natively, traced

ULPS = {"exp": 2, "expm1": 3, "log": 2, "log1p": 3, "sqrt": 1, "tanh": 4, "sinh": 4, "cosh": 3}
ULPS |= {"sin": 2, "cos": 2, "tan": 4, "floor": 0, "ceil": 0, "round": 0, "sign": 0, "power": 4, "fmod": 0}


def specials(kind):
    limits = np.finfo(kind)
    edges = [limits.max, limits.tiny, limits.smallest_subnormal, limits.tiny / 3, limits.eps]
    edges += [0, 0.5, 1, 2, 3, np.inf, np.nan, *np.log([limits.max, limits.tiny, limits.smallest_subnormal])]
    return np.array([*edges, *np.negative(edges)], kind)


def arguments(name, kind):
    draw, limits, count = np.random.default_rng(0), np.finfo(kind), 20_000
    anywhere = 2 ** draw.uniform(limits.minexp - limits.nmant, limits.maxexp - 0.01, count)
    near = [
        draw.normal(size=count),
        1 + draw.normal(size=count) * 1e-3,
        draw.uniform(-1.1, 1.1, count) * limits.maxexp,
    ]
    x = np.concatenate([anywhere, -anywhere, *near, np.arange(-99, 99) * np.pi / 2]).astype(kind)
    if name in ("power", "fmod"):
        # Powers that span the whole range, and whole ones.
        y = (draw.uniform(-1.1, 1.1, len(x)) * limits.maxexp / np.log2(np.abs(x))).astype(kind)
        y[::3] = np.round(y[::3])
        pairs = np.meshgrid(specials(kind), specials(kind))
        x, y = (np.concatenate([own, more.ravel()]) for own, more in zip((x, y), pairs, strict=True))
        is_served = (name == "power") | ~np.isfinite(x) | (y == 0) | ~(np.abs(x / y) > 1 / limits.eps)
        return [x[is_served], y[is_served]]
    x = np.concatenate([x, specials(kind)])
    is_far = np.isfinite(x) & (np.abs(x) > (1e12 if kind is np.float64 else 1e6))
    return [x[~is_far] if name in ("sin", "cos", "tan") else x]


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("name", ULPS)
@np.errstate(all="ignore")
def test_it_is_right_to_the_last_few_places(name, kind):
    inputs = arguments(name, kind)
    with jax.enable_x64(kind is np.float64):
        (found,) = natively(traced(getattr(jnp, name), *inputs), inputs)
    expected = getattr(np, name)(*(x.astype(np.longdouble) for x in inputs)).astype(kind)
    ulps = np.abs(found - expected) / np.abs(np.spacing(np.minimum(abs(expected), np.finfo(kind).max / 1.01)))
    allowed = ULPS[name] + (np.abs(np.log(np.abs(expected))) / 16 if name == "power" else 0)
    is_wrong = ~((ulps <= allowed) | (found == expected) | (np.isnan(found) & np.isnan(expected)))
    assert not is_wrong.any(), [x[is_wrong][:5] for x in (*inputs, found, expected, ulps)]
