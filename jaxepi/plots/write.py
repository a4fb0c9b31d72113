"""Writing the pictures into the folder's plots/."""

import io
import os
import re
from pathlib import Path

from matplotlib.figure import Figure

from jaxepi.errors import InputError, located
from jaxepi.plots import style
from jaxepi.plots.choose import pictures
from jaxepi.plots.report import Image, report
from jaxepi.plots.source import Source
from jaxepi.question import values

REPORT = "plots/report.html"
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
    concern are drawn. With none, plots/report.html is written too. `format` is "png", "pdf" or "svg".
    """
    with located("format"):
        suffix = values.one_of(*_METADATA)(str(format).lstrip("."))
    source = Source(folder)
    paths: list[Path] = []
    images: list[Image] = []
    is_whole = x is None and y is None and column is None
    with located(folder), style.applied():
        for name, figure in pictures(source, x, y, column):
            stem = re.sub(r"[^\w-]+", "_", name)[:60]
            # Some file systems cannot tell map_R0 from map_r0.
            if any(path.stem.casefold() == stem.casefold() for path in paths):
                stem += f"_{len(paths)}"
            paths.append(source.folder / "plots" / f"{stem}.{suffix}")
            _store(paths[-1], content := _rendered(figure, suffix))
            if is_whole:
                shown = _rendered(figure, "png") if suffix == "pdf" else content
                images.append(
                    (stem, "image/svg+xml" if suffix == "svg" else "image/png", shown, figure.get_figwidth())
                )
        if is_whole:
            _store(source.folder / REPORT, report(source, images))
    return paths


def _rendered(figure: Figure, suffix: str) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=suffix, metadata=_METADATA[suffix])
    return content.getvalue()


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
