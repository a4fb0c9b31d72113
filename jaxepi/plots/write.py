"""Writing the pictures into the folder's plots/."""

import io
import os
import re
from pathlib import Path

from jaxepi.errors import InputError, located
from jaxepi.plots import style
from jaxepi.plots.choose import pictures
from jaxepi.plots.source import Source
from jaxepi.question import values

# Without a date, the same results give the same bytes.
_METADATA = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def plot(
    folder: str | os.PathLike[str],
    x: str | None = None,
    y: str | None = None,
    column: str | None = None,
    format: str = "png",
) -> list[Path]:
    """Draw the pictures that suit a sweep into `folder`/plots, and return their paths.

    `x` and `y` choose the axes and `column` the quantity. With any of them, only the pictures that they
    concern are drawn. `format` is "png", "pdf" or "svg".
    """
    with located("format"):
        suffix = values.one_of(*_METADATA)(str(format).lstrip("."))
    source = Source(folder)
    paths: list[Path] = []
    with located(folder), style.applied():
        for name, figure in pictures(source, x, y, column):
            stem = re.sub(r"[^\w-]+", "_", name)[:60]
            # Some file systems cannot tell map_R0 from map_r0.
            if any(path.stem.casefold() == stem.casefold() for path in paths):
                stem += f"_{len(paths)}"
            content = io.BytesIO()
            figure.savefig(content, format=suffix, metadata=_METADATA[suffix])
            paths.append(source.folder / "plots" / f"{stem}.{suffix}")
            _store(paths[-1], content.getvalue())
    return paths


def _store(path: Path, content: bytes) -> None:
    """List the file before writing it: `--overwrite` removes what is listed, and nothing else."""
    listing = path.with_name(".written")
    try:
        path.parent.mkdir(exist_ok=True)
        with listing.open("a+", encoding="utf-8", errors="replace") as names:
            names.seek(0)
            if path.name not in names.read().splitlines():
                if os.path.lexists(path):
                    raise InputError(f"plots/{path.name} is not a file that jaxepi wrote. Move it away first")
                names.write(path.name + "\n")
    except (PermissionError, FileExistsError) as error:
        raise InputError(f"plots/ cannot be written: {error.strerror}") from None
    path.write_bytes(content)
