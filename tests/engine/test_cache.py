"""The folder of compiled code."""

import os

import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.engine import cache, host
from jaxepi.engine.cache import Cache
from jaxepi.engine.device import Device, Points
from jaxepi.engine.kernel import Kernel


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("damage", [lambda x: b"", lambda x: x[:-1], lambda x: x[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(folder, damage):
    assert [Cache.of_user().fetch("key", made) for made in (lambda: b"first", None)] == [b"first"] * 2
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [Cache.of_user().fetch("key", made) for made in (lambda: b"again", None)] == [b"again"] * 2
    assert list(folder.iterdir()) == [entry]


def test_code_is_kept_for_its_function_its_processor_and_its_libraries(folder, monkeypatch):
    def entries_after(factor):
        device = Device(None, True, Cache.of_user())
        found = Kernel(lambda x: x @ jnp.array([1, factor]), 8)(Points(np.ones((3, 2)), 3, device))
        assert found.tolist() == [1 + factor] * 3 and device.log.engines == {"native"}
        return len(list(folder.iterdir()))

    assert [entries_after(factor) for factor in (2.0, 2.0, 3.0)] == [2, 2, 4]  # the native code and XLA's
    monkeypatch.setattr(host.Processor, "target", lambda _: "another processor")
    assert entries_after(2.0) == 5
    monkeypatch.setattr(cache, "_compilers", lambda: "later releases")
    assert entries_after(2.0) == 7


@pytest.mark.skipif(os.name != "posix", reason="needs permissions")
def test_a_folder_that_others_can_write_to_is_not_used(folder):
    assert Cache.of_user().is_on and folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert not Cache.of_user().is_on


def test_the_oldest_entries_go_and_other_files_stay(folder, monkeypatch):
    Cache.of_user()
    for age, name in enumerate(["kernel-new", "kernel-old", "jit_earlier-cache", "notes.txt"]):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (1000 - age, 1000 - age))
    monkeypatch.setattr(cache, "_MOST_BYTES", 150)
    Cache.of_user()
    assert sorted(path.name for path in folder.iterdir()) == ["kernel-new", "notes.txt"]


def test_an_empty_name_turns_it_off(monkeypatch):
    monkeypatch.setenv("JAXEPI_CACHE_DIR", "")
    assert not Cache.of_user().is_on
