"""Whatever stops a run or shares its folder, the end is the same as a plain run's."""

import errno
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest

import jaxepi
from jaxepi.results.store import Store

# The command with native code on three threads, which signals itself between the two files of its fourth part.
DYING_RUN = """
import itertools, os, sys, time
from jaxepi.cli import main
from jaxepi.sweep import pools
from jaxepi.sweep.shape import Shape

pools.cpu_count = lambda: 3
Shape.points_per_part = lambda *_: 8
number, replace, parts = int(sys.argv.pop()), os.replace, itertools.count(1)

def replace_or_die(source, target):
    if target.parent.name == "points" and next(parts) == 4:
        os.kill(os.getpid(), number)
        time.sleep(60)
    replace(source, target)

os.replace = replace_or_die
main()
"""


def identities(folder):
    """What tells a file from one written again in its place."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in folder.glob("*/*.parquet")}


def rewritten(folder, before):
    return {path for path, identity in identities(folder).items() if before.get(path) != identity}


def during_third_part(monkeypatch, action):
    add, calls = Store.add, []

    def add_after_action(store, *arguments):
        calls.append(store)
        if len(calls) == 3:
            action()
        add(store, *arguments)

    monkeypatch.setattr(Store, "add", add_after_action)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGTERM", 130), ("SIGINT", 130)])
def test_a_killed_run_is_finished_by_another_engine(sweep, out, assert_equals_plain, name, status):
    command = [
        sys.executable,
        "-c",
        DYING_RUN,
        "run",
        sweep,
        "--out",
        out,
        "--engine",
        "native",
        "--device",
        "cpu",
    ]
    command.append(str(int(getattr(signal, name))))
    died = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert died.returncode == status, died.stderr
    assert "3 cores" in died.stderr
    assert "Traceback" not in died.stderr
    assert len(pd.read_parquet(out / "points")) == 3 * 8
    before = identities(out)
    assert jaxepi.run(sweep, out, engine="xla", quiet=True).record["engines"] == ["native", "xla"]
    assert len(rewritten(out, before)) == 2 * 9 + 1
    assert not list(out.rglob("*.tmp"))
    assert_equals_plain(out)


def test_a_full_disk_loses_nothing(sweep, out, monkeypatch, assert_equals_plain):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*part-"):
        during_third_part(patch, lambda: patch.setattr(os, "fsync", full))
        jaxepi.run(sweep, out, quiet=True)
    assert len(pd.read_parquet(out / "points")) == 2 * 8
    jaxepi.run(sweep, out, quiet=True)
    assert_equals_plain(out)


def test_what_the_disk_cannot_hold_is_refused_before_anything_is_written(sweep, out, monkeypatch):
    usage = shutil.disk_usage(sweep)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(jaxepi.InputError, match=r"need about .* kB, and the disk has 1 kB free"):
        jaxepi.run(sweep, out)
    assert not out.exists()


def test_a_finished_run_is_left_as_it_is(plain, sweep, capsys):
    before = identities(plain.folder)
    sweep.write_text("# A comment changes nothing.\n" + sweep.read_text())
    jaxepi.run(sweep, plain.folder)
    assert identities(plain.folder) == before
    assert "90 ok" in capsys.readouterr().out


def test_damaged_parts_are_found_and_made_again(sweep, out, assert_equals_plain, capsys):
    results = jaxepi.run(sweep, out, quiet=True)
    points, paths = results.files(), results.files("trajectories")
    points[0].write_bytes(points[0].read_bytes()[:-9])
    points[1].write_bytes(b"")
    shutil.copy(points[4], points[2])
    content = bytearray(paths[3].read_bytes())
    content[500] ^= 1
    paths[3].write_bytes(content)
    assert "4 damaged parts" in results.summary()
    before = identities(out)
    jaxepi.run(sweep, out)
    assert capsys.readouterr().err.count("is damaged") == 4
    assert rewritten(out, before) == {*points[:4], *paths[:4], *results.files("sensitivity")}
    assert_equals_plain(out)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("sweep.toml", "seed = 1", "seed = 2", r"\[sample\] differs"),
        ("sis.toml", "I/100", "I/101", "the model or its parameters differ"),
        ("rows.csv", "0.5", "0.6", r"\[table\] differs"),
    ],
)
def test_a_changed_sweep_is_refused(plain, sweep, name, old, new, words):
    before, path = identities(plain.folder), sweep.with_name(name)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(jaxepi.InputError, match=f"{words}.*--overwrite"):
        jaxepi.run(sweep, plain.folder)
    assert identities(plain.folder) == before


def test_axes_in_another_order_are_another_sweep(sweep, out):
    start = {"model": sweep.with_name("sis.toml"), "simulate": {"initial": {"S": 100}}}
    jaxepi.run({**start, "grid": {"beta": [1, 2], "recovery": [1, 2]}}, out, quiet=True)
    with pytest.raises(jaxepi.InputError, match=r"\[grid\] differs"):
        jaxepi.run({**start, "grid": {"recovery": [1, 2], "beta": [1, 2]}}, out)


def test_overwrite_removes_only_what_jaxepi_wrote(plain, sweep):
    folder = plain.folder
    (folder / "plots").mkdir()
    theirs = ["notes.txt", "points/part-0.parquet", "trajectories/mine.csv", "plots/mine.png", "../kept.png"]
    for name in (*theirs, "plots/map.png"):
        (folder / name).write_text("content")
    (folder / "plots/.written").write_text("map.png\n../../kept.png\n../notes.txt\n")
    results = jaxepi.run(sweep, folder, set={"sample.count": 8}, overwrite=True, quiet=True)
    assert all((folder / name).read_text() == "content" for name in theirs)
    assert not (folder / "plots/map.png").exists()
    assert len(results.points) == 16
    with pytest.raises(jaxepi.InputError, match="since replaced"):
        len(plain.points)
    assert len(list(folder.glob("points/*"))) == 2 + 1


def test_overwrite_refuses_a_sweep_json_of_the_users(sweep, out):
    out.mkdir()
    (out / "sweep.json").write_text("{}")
    with pytest.raises(jaxepi.InputError, match="replaces only what it wrote"):
        jaxepi.run(sweep, out, overwrite=True)
    assert [path.read_text() for path in out.iterdir()] == ["{}"]


def test_shards_in_any_order_make_the_whole(sweep, out, assert_equals_plain):
    for shard, finished in (("2/3", False), ((0, 3), False), ("1/3", True)):
        before = identities(out)
        assert jaxepi.run(sweep, out, shard=shard, overwrite=True, quiet=True).finished == finished
        assert len(rewritten(out, before)) == 2 * 4 + finished
    assert_equals_plain(out)


def test_a_second_run_cannot_corrupt_the_first(sweep, out, monkeypatch, assert_equals_plain):
    def intrude():
        for options in (
            {},
            {"overwrite": True},
            {"overwrite": True, "shard": "0/2", "set": {"sample.seed": 2}},
        ):
            with pytest.raises(jaxepi.InputError, match="another run"):
                jaxepi.run(sweep, out, **options)
        jaxepi.run(sweep, out, shard="1/2", quiet=True)

    during_third_part(monkeypatch, intrude)
    jaxepi.run(sweep, out, quiet=True)
    assert_equals_plain(out)
