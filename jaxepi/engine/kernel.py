"""A pure function of one point, traced once for each shape and then called on any number of points."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.engine.cache import Memo
from jaxepi.engine.check import Agreement, mismatch
from jaxepi.engine.device import Arrays, Binary, Device, Launch, Points, rows, set_rows
from jaxepi.engine.graph import Unsupported
from jaxepi.engine.host import Processor
from jaxepi.engine.listing import Listing
from jaxepi.engine.lower import lowered
from jaxepi.engine.xla import Executables

_PROCESSOR, _CLOSE = Processor(), Agreement()
_MOST_ENTRIES = 2**30  # of one argument in one call, which native code counts in 32 bits


class Kernel:
    """`function(point, *shared, **static)`, where `shared` are arrays that all points have in common."""

    def __init__(
        self, function: Callable[..., Any], lanes: int, agreement: Agreement | None = _CLOSE
    ) -> None:
        """`lanes` are for `vmap` on a processor. Without an `agreement`, the function is always left to XLA."""
        self._function, self._lanes, self._agreement = function, lanes, agreement
        self._traces = Memo()

    def __call__(self, points: Points, *shared: Any, **static: Hashable) -> Any:
        """The results as NumPy arrays, with a first axis of points."""
        columns, tree = jax.tree.flatten(points.values)
        inputs, common = list(map(_as_argument, columns)), list(map(_as_argument, shared))
        shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in inputs]
        shapes += [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in common]

        def flat(*arrays: jax.Array) -> Any:
            return self._function(
                jax.tree.unflatten(tree, arrays[: len(inputs)]), *arrays[len(inputs) :], **static
            )

        key = tree, jnp.result_type(float), *shapes, *static.items()
        traced = self._traces.fetch(
            key, lambda: Traced(flat, shapes, len(common), self._lanes, self._agreement)
        )
        return traced(points, inputs, common)


def _as_argument(values: Any) -> np.ndarray:
    return np.asarray(values, jax.dtypes.canonicalize_dtype(np.asarray(values).dtype), order="C")


class Traced:
    """A kernel at fixed shapes."""

    def __init__(
        self,
        function: Callable[..., Any],
        shapes: list[Any],
        shared: int,
        lanes: int,
        agreement: Agreement | None,
    ) -> None:
        self.jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*shapes)
        self._shapes, self._tree = jax.tree.flatten(results)
        self.shared, self._agreement, self.real = shared, agreement, np.dtype(jnp.result_type(float))
        self.xla = Executables(self.jaxpr, shared, lanes)
        self._binaries = Memo()  # by target
        self._launches = Memo()  # by card, or else why it has none
        self._most_points = max(_MOST_ENTRIES // max(1, *(x.size for x in (*shapes, *self._shapes))), 1)

    def __call__(self, points: Points, inputs: Arrays, shared: Arrays) -> Any:
        device, found = points.device, None
        if device.is_native and self._agreement:
            found = self._natively(device, points.count, inputs, shared)
        device.log.engines.add("xla" if found is None else "native")
        if found is None:
            found = self.xla(device, points.count, points.expected, inputs, shared)
        return jax.tree.unflatten(self._tree, found)

    def _natively(self, device: Device, count: int, inputs: Arrays, shared: Arrays) -> Arrays | None:
        try:
            launch = self._launches.fetch(device.card, lambda: self._checked(device, count, inputs, shared))
            if not isinstance(launch, str):
                return self._launched(launch, device, count, inputs, shared)
        except MemoryError:
            raise
        except Exception as error:  # whatever went wrong, XLA can still give the answer
            cause = str(error).strip().partition("\n")[0]
            self._launches[device.card] = (
                cause if isinstance(error, Unsupported) else f"{type(error).__name__}: {cause}"
            )
        device.log.fallbacks.add(str(self._launches[device.card]))
        return None

    def _launched(self, launch: Launch, device: Device, count: int, inputs: Arrays, shared: Arrays) -> Arrays:
        outputs = [np.empty((count, *x.shape), x.dtype) for x in self._shapes]
        for start in range(0, count, self._most_points):
            size = min(self._most_points, count - start)
            own, filled = rows((inputs, outputs), slice(start, start + size))
            if len(left := launch(size, own, shared, filled)):
                # These would hold a card for longer than its watchdog allows.
                here, some = Device(None, True, device.cache, device.log), [x[left] for x in own]
                found = jax.tree.leaves(self(Points((), len(left), here, len(left)), some, shared))
                set_rows(filled, left, found)
        return outputs

    def _checked(self, device: Device, count: int, inputs: Arrays, shared: Arrays) -> Launch | str:
        agreement, is_float64 = self._agreement, self.real == np.float64
        assert agreement is not None

        def reference() -> Any:
            with jax.enable_x64(is_float64):
                return self.xla.single(device.cache)

        def compared(arrays: Arrays) -> Arrays:
            return jax.tree.leaves(agreement.compared(jax.tree.unflatten(self._tree, arrays)))

        with ThreadPoolExecutor(1) as beside:
            plain = beside.submit(reference)
            launch = (device.card or _PROCESSOR).load(self._binary(device))
        difference = mismatch(
            lambda size, some: compared(self._launched(launch, device, size, some, shared)),
            lambda point: compared(plain.result()(*point, *shared)),
            count,
            inputs,
            agreement,
        )
        return difference or launch

    def _binary(self, device: Device) -> Binary:
        compiler = device.card or _PROCESSOR
        target = compiler.target()

        def fetched() -> Binary:
            listing = Listing(self.jaxpr)

            def make() -> bytes:
                binary = compiler.compile(lowered(listing, self.shared), self.real)
                return binary.scratch_bytes.to_bytes(8) + binary.code

            stored = device.cache.fetch(f"{target} {self.real} {self.shared} {listing}", make)
            return Binary(stored[8:], int.from_bytes(stored[:8]))

        return self._binaries.fetch(target, fetched)
