import random
import subprocess
import sys

import pytest

from jaxepi.errors import InputError
from jaxepi.files import read_toml

CLEAN = """model = "modèle.toml"  # it's “mine”
[parameters]
rate = -0.5
share = 0.25
"é" = "a .5 True"
on = true
"""
CONTENT = {"model": "modèle.toml", "parameters": {"rate": -0.5, "share": 0.25, "é": "a .5 True", "on": True}}


def read(tmp_path, content):
    path = tmp_path / "sweep.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_toml(path)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    assert read(tmp_path, CLEAN.replace("\n", line_end).encode(encoding)) == CONTENT


@pytest.mark.parametrize(
    "text",
    [
        f"```toml\n{CLEAN}```\n",
        CLEAN.replace(" ", "\xa0"),
        CLEAN.replace("è", "e\u0300"),
        CLEAN.replace('"modèle.toml"', "“modèle.toml”"),
        CLEAN.replace('"é"', "é"),
        CLEAN.replace("-", "−"),
        CLEAN.replace("0.", "."),
        CLEAN.replace("true", "True"),
        CLEAN.encode().replace("è".encode(), b"\xe8"),
    ],
)
def test_slips_with_one_meaning(tmp_path, text):
    assert read(tmp_path, text) == CONTENT


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        ("death = 1/75", "double quotes"),
        ("model = sveir", "double quotes"),
        ("beta = 0,5", "decimal point"),
        ("beta = [0,5, 1,5]", "decimal commas"),
        ("beta = 5.", "digit after"),
        ("coverage = 80%", "fraction"),
        ("beta: 1", "name = value"),
        ("waning rate = 1", "name = value"),
        ("beta =", "missing"),
        ("x = 2", "twice"),
        ("[grid", "brackets"),
        ("beta = [1 2]", "commas"),
        ('beta = "2*x', "not closed"),
        ("beta = { from = 0,\nto = 1 }", "one line"),
        (r'path = "C:\Users\me.csv"', "single quotes"),
        ("# Прививка".encode("cp1251"), "UTF-8"),
    ],
)
def test_a_refusal_names_the_file_the_line_and_the_fix(tmp_path, line, fix):
    with pytest.raises(InputError, match=f"sweep.toml: line 2: .*{fix}"):
        read(tmp_path, b"x = 1\n" + (line if isinstance(line, bytes) else line.encode()) + b"\n")


def test_lists_without_spaces_are_not_taken_for_decimal_commas(tmp_path):
    assert read(tmp_path, "a = [0,5,1,5]\nb = [1,2, 3]  # [0,5, 1,5]") == {"a": [0, 5, 1, 5], "b": [1, 2, 3]}


def test_a_missing_file_gets_the_nearest_name(tmp_path):
    read(tmp_path, CLEAN)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'sweep.toml'"):
        read_toml(tmp_path / "Sweep.tml")
    with pytest.raises(InputError, match="folder"):
        read_toml(tmp_path)


@pytest.mark.parametrize(
    "text",
    ["a = " + "[" * 10**5, "a." * 10**5 + "a = 1", "a = " + "9" * 10**5, 'a = "' + '\\"' * 10**5, "\x01\x02"],
    ids=["nesting", "dots", "digits", "quotes", "binary"],
)
def test_outsized_input_is_refused(tmp_path, text):
    with pytest.raises(InputError):
        read(tmp_path, text)


def test_any_bytes_give_a_result_or_a_refusal(tmp_path):
    rng = random.Random(0)
    for _ in range(1000):
        content = bytearray(CLEAN.encode())
        for _ in range(rng.randint(1, 4)):
            content[rng.randrange(len(content))] = rng.choice([rng.randrange(256), *b"\"'[]{}=,.\\\n#"])
        try:
            assert isinstance(read(tmp_path, bytes(content)), dict)
        except InputError as error:
            assert "sweep.toml: " in str(error)


def test_the_table_libraries_load_only_for_a_table():
    script = "import sys, jaxepi.files; print({'pandas', 'pyarrow', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
