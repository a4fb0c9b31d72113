"""The command line. This imports nothing heavy, so that help and mistakes are answered at once."""

import argparse
import re
import tomllib
from typing import Any

import jaxepi


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="jaxepi",
        description=jaxepi.__doc__,
        epilog="To begin: jaxepi new vaccine_age > my.toml, then jaxepi run my.toml",
    )
    top.add_argument("--version", action="version", version=f"jaxepi {jaxepi.__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str) -> Any:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False).add_argument

    add = command("run", "run a sweep, or finish one that was cut short")
    add("sweep", metavar="SWEEP", help="a sweep file, or a result's sweep.json")
    add("--out", metavar="DIR", help="the result folder (default: results/ and the file's name)")
    add(
        "--set",
        metavar="NAME=VALUE",
        type=_setting,
        action="append",
        default=[],
        help="set a parameter, or a key such as simulate.until; may be repeated",
    )
    add("--shard", metavar="K/N", help="do share K of N, counting from 0")
    add("--cluster", metavar="ADDRESS", help="run on the workers of this Dask scheduler")
    add("--device", choices=["cpu", "gpu"], help="default: the GPUs, if there are any")
    add(
        "--engine",
        choices=["auto", "native", "xla"],
        default="auto",
        help="jaxepi's own compiled code, or JAX's (default: auto, which is native but for small sweeps)",
    )
    add("--precision", choices=["float64", "float32"], help="default: float64")
    add("--overwrite", action="store_true", help="remove what jaxepi wrote in the folder, and start again")
    add("--quiet", action="store_true", help="print warnings and errors only")

    add = command("show", "print a model's equations, a sweep's size, or a run's progress and summary")
    add("target", metavar="MODEL_OR_SWEEP_OR_RESULTS", help="a built-in model's name, a file or a folder")

    command("models", "list the built-in models")

    add = command("new", "print a commented sweep file to start from")
    add("model", metavar="MODEL", help="a built-in model's name, or a model file")

    add = command("plot", "draw a run's results into RESULTS/plots")
    add("folder", metavar="RESULTS", help="a result folder")
    add("--x", metavar="NAME", help="the swept name along the horizontal axis")
    add("--y", metavar="NAME", help="the swept name along the vertical axis of a map")
    add("--column", metavar="NAME", help="the column to draw")
    add("--format", choices=["png", "pdf", "svg"], default="png", help="default: png")
    return top


def _setting(text: str) -> tuple[str, Any]:
    """The value is read as in a sweep file. What TOML cannot read is a formula or a word."""
    name, value, *_ = *re.split(r"=(?![^\[]*\]\s*=)", text, maxsplit=1), ""  # a label may be >=65
    if not (name.strip() and value.strip()):
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, such as beta=0.5, not '{text}'")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return name.strip(), value.strip()
