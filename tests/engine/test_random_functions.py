"""Native code against JAX, on seeded random functions.

The numbers stay small and whole, so nothing is rounded and the two must agree exactly, whatever the order of a sum.
JAXEPI_TEST_SEEDS=500 tries more of them.
"""

import os
import random

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from engine.forms import natively, traced
from jax import lax

SHAPES = [(), (), (1,), (3,), (7,), (2, 3), (4, 4), (70,), (9, 11), (3, 2, 13), (2, 70)]
UNARY = [jnp.negative, jnp.abs, jnp.sign, jnp.square, jnp.nan_to_num, lambda x: jnp.floor(x / 4)]
UNARY += [lambda x: jnp.round(x / 2), lambda x: jnp.clip(x, -3, 5), lambda x: 1.0 * jnp.isfinite(x)]
BINARY = [jnp.add, jnp.subtract, jnp.multiply, jnp.maximum, jnp.minimum, jnp.fmax]
BINARY += [lambda x, y: jnp.where(x < y, x + 1, y), lambda x, y: 1.0 * ((x == y) | ~(x >= 2))]
BINARY += [lambda x, y: 1.0 * (whole(x) // whole(y) + whole(y) % whole(x))]


def whole(x):
    return jnp.clip(x, -999, 999).astype(int)


def tamed(x):
    """Small again, with its infinities and NaN."""
    return jnp.where(jnp.abs(x) < jnp.inf, jnp.fmod(jnp.clip(x, -1e6, 1e6), 23), x)


class Writer:
    """Applies random operations to a growing pool of arrays."""

    def __init__(self, draw, pool, depth):
        self.draw, self.pool, self.depth = draw, list(pool), depth

    def write(self, count):
        plain = [self.unary, self.binary, self.reduced, self.dot, self.gathered, self.sliced, self.ordered]
        plain += [self.moved, self.updated, self.updated, self.differentiated]
        for _ in range(count):
            is_nested = self.depth and self.draw.random() < 0.3
            found = self.draw.choice([self.looped, self.scanned, self.branched] if is_nested else plain)()
            self.pool += found if isinstance(found, list) else [found]
        return self

    def any(self, axes=0):
        fitting = [x for x in self.pool if x.ndim >= axes]
        return self.draw.choice(fitting[-3:] if self.draw.random() < 0.6 else fitting)

    def of_shape(self, shape):
        same = [x for x in self.pool if x.shape == shape]
        if same and self.draw.random() < 0.7:
            return self.draw.choice(same[-3:])
        if self.draw.random() < 0.2:
            return jnp.asarray(np.resize(self.draw.choices(range(-5, 6), k=11), shape) * 1.0)
        x, size = self.any().ravel(), int(np.prod(shape))
        return (x[-size:] if x.size >= size else x[np.arange(size) % x.size]).reshape(shape)

    def index(self, shape=()):
        """Often outside the array."""
        return whole(self.of_shape(shape))

    def with_axis(self):
        x = self.any(1)
        return x, self.draw.randrange(x.ndim)

    def unary(self):
        return tamed(self.draw.choice(UNARY)(self.any()))

    def binary(self):
        x = self.any()
        return tamed(self.draw.choice(BINARY)(x, self.of_shape(x.shape[self.draw.randint(0, x.ndim) :])))

    def reduced(self):
        x, axis = self.with_axis()
        ways = [jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin, jnp.any, jnp.all]
        way = self.draw.choice([*ways, lambda x, axis: jnp.prod(jnp.sign(x), axis)])
        return tamed(1.0 * way(x, self.draw.choice([axis, None])))

    def dot(self):
        x, axis = self.with_axis()
        if x.ndim > 1 and self.draw.random() < 0.5:
            return tamed(jnp.einsum("i...j,i...j->i...", x, self.of_shape(x.shape)))
        other = self.of_shape((x.shape[axis], *self.draw.choice([(), (3,)])))
        return tamed(jnp.tensordot(x, other, (axis, 0)))

    def gathered(self):
        (x, axis), mode = self.with_axis(), self.draw.choice(["clip", "fill"])
        shape = self.draw.choice([(), (3,), (70,)][: 2 + (x.ndim == 1)])
        if self.draw.random() < 0.3:
            return jnp.take_along_axis(x, self.index(x.shape) % x.shape[axis], axis)
        return jnp.take(x, self.index(shape), axis, mode=mode, fill_value=3)

    def sliced(self):
        x = self.any(1)
        return lax.dynamic_slice(
            x, [self.index() for _ in x.shape], [self.draw.randint(1, n) for n in x.shape]
        )

    def ordered(self):
        x, axis = self.with_axis()
        way = self.draw.choice([lax.cumsum, lax.cummax, lax.cummin, None])
        return tamed(way(x, axis, self.draw.random() < 0.5)) if way else jnp.sort(x, axis)

    def moved(self):
        x, axis = self.with_axis()
        ways = [lambda: x.T, lambda: jnp.flip(x, axis), lambda: jnp.roll(x, 2, axis), lambda: x[::2]]
        if x.size < 150:
            ways += [lambda: jnp.stack([x, self.of_shape(x.shape)], axis), lambda: jnp.pad(x, (1, 0))]
        return self.draw.choice(ways)()

    def updated(self, x=None):
        x = self.any(1) if x is None else x
        way = self.draw.choice(["set", "add", "max", "min", "block", "fixed"])
        if way == "block":
            block = self.of_shape(tuple(self.draw.randint(1, n) for n in x.shape))
            return lax.dynamic_update_slice(x, block, [self.index() for _ in x.shape])
        if way == "fixed":
            return x.at[self.draw.randrange(len(x))].set(self.of_shape(x.shape[1:]))
        shape = () if way == "set" else self.draw.choice([(), (3,)])  # repeats have no order when setting
        update = getattr(x.at[self.index(shape)], way)
        found = update(self.of_shape(shape + x.shape[1:]), mode=self.draw.choice(["drop", "clip"]))
        return tamed(found) if way == "add" else found

    def differentiated(self):
        x = self.any()
        y, tangent = self.of_shape(x.shape), self.of_shape(x.shape)
        return tamed(jax.jvp(lambda x: jnp.where(x > y, x * x, x * y) + (x * y).sum(), [x], [tangent])[1])

    def body(self):
        """A function from states to the next, which is the same each time that it is traced."""
        seed, pool = self.draw.random(), list(self.pool)

        def following(states, *more):
            inner = Writer(random.Random(seed), [*pool, *more, *states], self.depth - 1).write(2)
            is_updated = [x.ndim and inner.draw.random() < 0.6 for x in states]
            return [
                inner.updated(x) if updates else inner.of_shape(x.shape)
                for x, updates in zip(states, is_updated, strict=True)
            ]

        return following

    def states(self):
        return [self.any() for _ in range(self.draw.randint(1, 3))]

    def looped(self):
        body, trips = self.body(), self.index() % 5
        return lax.fori_loop(0, trips, lambda count, states: body(states, 1.0 * count), self.states())

    def scanned(self):
        body, rows = self.body(), self.of_shape(self.draw.choice([(1,), (3,), (7, 2), (70,)]))

        def step(states, row):
            return (states := body(states, row)), states[0].ravel()[:2]

        states, table = lax.scan(step, self.states(), rows, reverse=self.draw.random() < 0.3)
        return [*states, table]

    def branched(self):
        branches = [self.body(), self.draw.choice([self.body(), list]), self.body()][
            : self.draw.randint(2, 3)
        ]
        return lax.switch(self.index() % 3, branches, self.states())


def stacked(points):
    return [np.stack(column) for column in zip(*points, strict=True)]


@pytest.mark.parametrize("seed", range(int(os.environ.get("JAXEPI_TEST_SEEDS", 20))))
def test_native_code_equals_jax(seed):
    draw, numbers = random.Random(seed), np.random.default_rng(seed)
    with jax.enable_x64(seed % 4 != 3):
        shapes = [(), draw.choice(SHAPES[2:]), draw.choice(SHAPES)]
        inputs = [numbers.integers(-9, 10, (37, *shape)).astype(jnp.result_type(float)) for shape in shapes]
        for x in inputs:
            is_special = numbers.random(x[::3].shape) < 0.5 / np.sqrt(x[0].size)
            x[::3][is_special] = numbers.choice([np.nan, np.inf, -np.inf], is_special.sum())

        def function(*point):
            made = Writer(draw, point, depth=2).write(6).pool[len(point) :]
            return [x for x in made[:-2] if draw.random() < 0.4] + made[-2:]

        jaxpr = traced(function, *inputs)
        plain = jax.extend.core.jaxpr_as_fun(jaxpr)
        found = natively(jaxpr, inputs, "vector")
        np.testing.assert_equal(natively(jaxpr, inputs, "thread"), found)
        try:
            np.testing.assert_equal(found, stacked(map(jax.jit(plain), *inputs)))
        except AssertionError:
            # About once in a hundred, XLA's optimiser changes what an index outside an array does.
            np.testing.assert_equal(found, stacked(map(plain, *inputs)))


@pytest.mark.parametrize("width", [2, 90])
def test_a_mapped_loop_ends_for_each_entry_at_its_own_time(width):
    def doubled(limit):
        first = jnp.zeros(()), jnp.arange(1.0, width + 1)
        return lax.while_loop(
            lambda held: held[0] < limit, lambda held: (held[0] + 1, 2 * held[1][::-1]), first
        )[1]

    limits = np.random.default_rng(0).integers(0, 6, (9, 3)).astype(float)
    [found] = natively(traced(jax.vmap(doubled), limits), [limits])
    rows = np.where(limits[..., None] % 2, np.arange(width, 0, -1), np.arange(1, width + 1))
    np.testing.assert_array_equal(found, 2 ** limits[..., None] * rows)
