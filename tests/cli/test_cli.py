"""The command's arguments, output and exit statuses."""

import errno
import subprocess
import sys
import tomllib

import pytest

import jaxepi
from jaxepi import cli
from jaxepi.model import builtin_names
from jaxepi.sweep.file import load_sweep
from jaxepi.sweep.plan import Plan

CLOSED = """
compartments = ["S", "I"]
infected = ["I"]
flows = [{ from = "S", to = "I", rate = "β*(1+sin(t))*I" }, { from = "I", to = "S", rate = 1 }]
parameters = { "β" = 0.01 }
"""
LIST_IMPORTS = """
import atexit, sys
from jaxepi.cli import main
heavy = {"numpy", "jax", "pandas", "scipy.stats", "matplotlib", "distributed", "optax"}
atexit.register(lambda: print(sorted(heavy & sys.modules.keys())))
main()
"""


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Carry out a command in this process, for its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (cli._carry_out(cli.parser().parse_args(arguments)), *capsys.readouterr())


def in_a_process(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300)


def test_help_imports_nothing_heavy():
    said = in_a_process("-c", LIST_IMPORTS, "--help").stdout
    assert said.startswith("usage: jaxepi")
    assert said.endswith("[]\n")


def test_a_plain_run_prints_its_findings_and_imports_only_what_it_needs(command, tmp_path):
    (tmp_path / "pox.toml").write_text('model = "vaccine_age"\n[outputs]\ncritical = ["vaccination"]')
    ran = in_a_process("-c", LIST_IMPORTS, "run", "pox.toml", "--set", "waning_rate=0", "--set", "death=1/75")
    assert ran.returncode == 0, ran.stderr
    assert "1 point of vaccine_age" in ran.stderr
    assert "0.386247" in ran.stdout
    assert ran.stdout.endswith("['jax', 'numpy']\n")
    status, said, _ = command("show", "results/pox")
    assert status == 0
    assert "1 point, finished, on " in said
    assert "0.386247" in said


def test_bad_input_exits_with_2_and_writes_nothing(tmp_path):
    path = tmp_path / "typo.toml"
    path.write_text('model = "vaccine_age"\n[simulate]\nuntill = 5')
    ran = in_a_process("-m", "jaxepi", "run", path, "--out", tmp_path / "out")
    assert ran.returncode == 2
    assert ran.stderr == f"jaxepi: {path}: [simulate]: unknown key 'untill'. Did you mean 'until'?\n"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "absent.toml"], "absent.toml"),
        (["run", "closed.toml"], "this is a model file"),
        (["run", "pox.toml", "--shard", "4/4"], "K from 0 to N - 1"),
        (["run", "pox.toml", "--set", "betta=1"], "Did you mean 'beta'"),
        (["run", "pox.toml", "--out", "pox.toml"], "cannot be made a result folder"),
        (["show", "svier"], "Did you mean 'sveir'"),
        (["show", "."], "not a result folder"),
        (["new", "svier"], "Did you mean 'sveir'"),
        (["plot", "absent"], "not a result folder"),
    ],
)
def test_a_wrong_argument_is_explained(command, tmp_path, arguments, words):
    (tmp_path / "pox.toml").write_text('model = "vaccine_age"')
    (tmp_path / "closed.toml").write_text(CLOSED, encoding="utf-8")
    status, _, errors = command(*arguments)
    assert status == 2
    assert words in errors


def test_a_failure_exits_with_1_and_says_how_to_go_on(command, monkeypatch):
    def fill_the_disk(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(jaxepi, "run", fill_the_disk)
    status, _, errors = command("run", "any.toml")
    assert status == 1
    assert "No space left on device. What is finished is kept" in errors


def test_models_lists_every_built_in(command):
    assert [line.split()[0] for line in command("models")[1].splitlines()] == builtin_names()


@pytest.mark.parametrize("model", [*builtin_names(), "closed.toml"])
def test_new_prints_a_sweep_that_is_accepted_also_with_its_comments_taken_up(command, tmp_path, model):
    (tmp_path / "closed.toml").write_text(CLOSED, encoding="utf-8")
    status, text, _ = command("new", model)
    assert status == 0
    assert Plan.of(load_sweep(tomllib.loads(text))).sweep.design.count == 31
    head, _, body = text.partition("\nmodel")
    document = tomllib.loads(f"{head}\nmodel" + body.replace("\n# ", "\n"))
    del document["grid"]
    assert Plan.of(load_sweep(document)).sweep.design.count == 1000


def test_show_gives_a_models_equations_and_a_sweeps_size(command, tmp_path):
    (tmp_path / "closed.toml").write_text(CLOSED, encoding="utf-8")
    (tmp_path / "pox.toml").write_text(
        'model = "vaccine_age"\ngrid = { beta = [1, 2], protection = [1, 2, 3] }'
    )
    assert "waning_rate" in command("show", "vaccine_age")[1]
    assert "β" in command("show", "closed.toml")[1]
    assert "6 points of vaccine_age" in command("show", "pox.toml")[1]
