"""The derivative of the state at one moment."""

from jax import Array

from jaxepi.simulation.instant import Instant
from jaxepi.simulation.methods.runge_kutta import Derivatives


class VectorField:
    def __init__(self, now: Instant) -> None:
        self.now = now

    def drain(self, compartment: str) -> Array | None:
        return self.now.drain(compartment)

    def gain(self, compartment: str) -> Array:
        return self.now.gained(compartment)

    def derivatives(self) -> Derivatives:
        return self.now.slopes()
