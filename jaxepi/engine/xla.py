"""Kernels through XLA: the reference that native code is checked against, small sweeps, and the fallback."""

import os
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.extend
import numpy as np
from jax.experimental import serialize_executable

from jaxepi.engine.cache import Cache, Memo
from jaxepi.engine.device import Arrays, Device
from jaxepi.engine.host import processor

_FEW = 32  # points in a sweep for which mapping the function would take longer than calling it for each
_MOST_LANES_ON_A_CARD = 2**18
# Compiling takes longer than computing, so XLA hardly optimises. Each core calls kernels of its own.
_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
# The first is the name in later releases of JAX.
_on_device = getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding


class Executables:
    """A traced function of one point, compiled for each number of lanes that is called for. 0 is no `vmap`."""

    def __init__(self, traced: Any, shared: int, lanes_on_processor: int) -> None:
        self._traced, self._shared, self._lanes_on_processor = traced, shared, lanes_on_processor
        self._made = Memo()
        self._most_lanes: dict[Any, int] = {}  # of each card, lowered when its memory runs out

    def __call__(self, device: Device, count: int, expected: int, inputs: Arrays, shared: Arrays) -> Arrays:
        card = device.card and device.card.for_xla()
        if card is None and (expected <= _FEW or self._lanes_on_processor == 1):
            single = self.single(device.cache)
            found = [single(*(column[point] for column in inputs), *shared) for point in range(count)]
            return [np.stack(column) for column in zip(*found, strict=True)]
        if card is None:
            lanes = min(self._lanes_on_processor, 1 << (expected - 1).bit_length())
            return self._mapped(
                jax.local_devices(backend="cpu")[0], lanes, device.cache, count, inputs, shared
            )
        while True:
            # Few sizes are compiled, and none is over eight times what is asked for.
            lanes = min(
                8 ** -(-(count - 1).bit_length() // 3), self._most_lanes.get(card, _MOST_LANES_ON_A_CARD)
            )
            try:
                return self._mapped(card, lanes, device.cache, count, inputs, shared)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if lanes == 1:
                    raise MemoryError(f"{card} has too little free memory for this sweep") from error
                self._most_lanes[card] = lanes // 2

    def single(self, cache: Cache) -> Callable[..., Any]:
        return self._executable(jax.local_devices(backend="cpu")[0], 0, cache)

    def _mapped(
        self, place: Any, lanes: int, cache: Cache, count: int, inputs: Arrays, shared: Arrays
    ) -> Arrays:
        compiled, found = self._executable(place, lanes, cache), []
        for start in range(0, count, lanes):
            # Spare lanes repeat the last point, so they take no longer than it does.
            index = np.minimum(np.arange(start, start + lanes), count - 1)
            found.append(jax.device_get(compiled(*(column[index] for column in inputs), *shared)))
        return [np.concatenate(column)[:count] for column in zip(*found, strict=True)]

    def _executable(self, place: Any, lanes: int, cache: Cache) -> Any:
        return self._made.fetch(
            (place, lanes), lambda: _compiled(self.lowered(place, lanes), place, lanes, cache)
        )

    def lowered(self, place: Any, lanes: int) -> Any:
        function, shapes = jax.extend.core.jaxpr_as_fun(self._traced), list(self._traced.in_avals)
        own = len(shapes) - self._shared
        if lanes:
            function = jax.vmap(function, (*[0] * own, *[None] * self._shared), axis_size=lanes)
            shapes[:own] = (jax.ShapeDtypeStruct((lanes, *x.shape), x.dtype) for x in shapes[:own])
        return jax.jit(function, in_shardings=_on_device(place), out_shardings=_on_device(place)).lower(
            *shapes
        )


def _compiled(lowered: Any, place: Any, lanes: int, cache: Cache) -> Any:
    options = {}
    if place.platform == "cpu":
        wanted = _OPTIONS | {"xla_backend_optimization_level": min(lanes, 1)}
        options = {name: value for name, value in wanted.items() if _exists(name, value)}
    if not cache.is_on or jax.config.values["jax_compilation_cache_dir"]:  # the user's own cache comes first
        return lowered.compile(options)
    made = []

    def make() -> bytes:
        made.append(lowered.compile(options))
        return serialize_executable.serialize(made[0])[0]

    hardware = processor(), place.device_kind, place.id
    system = *hardware, place.client.platform_version, os.environ.get("XLA_FLAGS")
    try:
        stored = cache.fetch(f"{system}{options}{lowered.as_text()}", make)
        return (made or [serialize_executable.deserialize_and_load(
            stored, lowered.in_tree, lowered.out_tree, backend=place.client, execution_devices=[place]
        )])[0]  # fmt: skip
    except Exception:  # not every executable can be stored, and the cache is never worth a failure
        return made[0] if made else lowered.compile(options)


@cache
def _exists(option: str, value: Any) -> bool:
    """Whether this release of XLA has an option."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: 0).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
