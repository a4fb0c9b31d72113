"""The cores and GPUs that a sweep may use, and keeping JAX off the GPUs that it may not."""

import threading
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any, NoReturn

import jax
import jax.extend
from jax._src.xla_bridge import backends_are_initialized

from jaxepi.engine import cuda, driver
from jaxepi.engine.graph import Unsupported
from jaxepi.errors import InputError
from jaxepi.results.summary import counted

_holders: set[Hashable] = set()  # the runs for which JAX was started without its GPUs
_holders_lock = threading.Lock()


@dataclass(frozen=True)
class OtherCard:
    """An accelerator that only JAX can drive, such as one of AMD's."""

    device: Any
    name: str
    points_at_once: int = 2**15

    def for_xla(self) -> Any:
        return self.device

    def target(self, *_: Any) -> NoReturn:
        raise Unsupported(f"it has no code for {self.name}")

    compile = load = target


AnyCard = cuda.CudaCard | OtherCard


def find_cards(device: str | None, engine: str) -> Sequence[AnyCard]:
    """The GPUs that a run uses. By default that is all of them."""
    if device == "cpu" or (device is None and jax.config.values["jax_platforms"] == "cpu" and not _holders):
        return []
    try:
        cards, cause = list(cuda.cards()), "NVIDIA's driver shows no card"
    except driver.Error as error:
        cards, cause = [], str(error)
    if cards and engine == "xla":
        cards = [card for card in cards if card.for_xla()]
        cause = "--engine xla needs the extra that suits the driver: jaxepi[cuda12] or jaxepi[cuda13]"
    if cards:
        return cards
    others = [OtherCard(one, one.device_kind) for one in jax.local_devices() if one.platform != "cpu"]
    if device == "gpu" and not others:
        raise InputError(f"--device gpu: no GPU can be used: {cause}")
    return others


def described(cards: Sequence[AnyCard], cores: int) -> str:
    kinds = ", ".join(f"{count} × {name}" for name, count in Counter(card.name for card in cards).items())
    return f"gpu ({kinds})" if cards else f"cpu ({counted(cores, 'core')})"


def keep_jax_off_gpus(run: Hashable) -> None:
    """Asked for any device, JAX starts all that it has plugins for. If it has not yet, limit it to the processor."""
    with _holders_lock:
        is_open = not backends_are_initialized() and not jax.config.values["jax_platforms"]
        if _holders or (is_open and find_spec("jax_plugins")):
            jax.config.update("jax_platforms", "cpu")
            _holders.add(run)


def give_jax_its_gpus(run: Hashable) -> None:
    """After the last such run, JAX starts afresh when it is next used."""
    with _holders_lock:
        if _holders == {run}:
            jax.config.update("jax_platforms", None)
            jax.extend.backend.clear_backends()
        _holders.discard(run)
