import uuid

import pytest
from engine.stand_in import Gpu, StandIn

from jaxepi.engine import cuda, driver


@pytest.fixture
def plug_in(monkeypatch):
    """Puts stand-in GPUs in the machine, and returns their driver."""
    made, compile_ptx, target = [], cuda.CudaCard.compile, uuid.uuid4().hex

    def compile_both(card, program, real):
        made[0].learn(program, binary := compile_ptx(card, program, real))
        return binary

    def plug_in(*gpus):
        made.append(StandIn(gpus or [Gpu()]))
        monkeypatch.setattr(driver, "installed", lambda: driver.Driver(made[0].library))
        monkeypatch.setattr(cuda.CudaCard, "compile", compile_both)
        # The stand-in must see each program, so no earlier test's code will do.
        monkeypatch.setattr(cuda.CudaCard, "target", lambda _: target)
        monkeypatch.setattr(cuda.CudaCard, "for_xla", lambda _: None)
        cuda.cards.cache_clear()
        return made[0]

    yield plug_in
    cuda.cards.cache_clear()
    for stand_in in made:
        stand_in.assert_left_clean()
