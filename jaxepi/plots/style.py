"""The look that all pictures share, and their wording."""

import textwrap
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from jaxepi.results.summary import plain
from jaxepi.simulation.columns import RT
from jaxepi.steady.columns import R0

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK = "#333333"
HATCH = "////"

Legend = dict[str, Any]  # label: the artist that stands for it

_SETTINGS = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.0,
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.5,
    "hatch.linewidth": 0.5,
    "image.cmap": "viridis",
    "agg.path.chunksize": 10_000,
    "savefig.dpi": 300,
    # Journals ask for text that stays text.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxepi",
}
_FALLBACK_FONTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "Arial Unicode MS",
    "Microsoft YaHei",
    "Malgun Gothic",
)


@contextmanager
def applied() -> Iterator[None]:
    """Our settings in place of the user's, which could send their labels through TeX."""
    installed = {font.name for font in font_manager.fontManager.ttflist}
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    with matplotlib.style.context(["default", _SETTINGS, {"font.family": fonts}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        warnings.filterwarnings("ignore", "All-NaN")  # a gap in a picture
        warnings.filterwarnings("ignore", "AutoDateLocator was unable")  # it takes the widest spacing
        yield


def text(words: object, width: int = 40) -> str:
    """Users' words, shortened, with nothing left that Matplotlib would take for mathematics."""
    shown = f"{words:.4g}" if isinstance(words, float) else plain(words)
    return (shown if len(shown) <= width else shown[: width - 1] + "…").replace("$", r"\$")


def with_unit(words: str, unit: str) -> str:
    """On two lines if one would be longer than an axis. `words` have been through `text`."""
    return words + (" \n"[len(words + unit) > 36] + f"({text(unit)})" if unit else "")


def settings(values: Mapping[str, Any], width: int = 80) -> str:
    """Such as "beta = 0.8, protection = 5"; a scenario's label stands alone."""
    parts = [
        text(value) if isinstance(value, str) else f"{text(name)}\xa0=\xa0{text(value)}"
        for name, value in values.items()
    ]
    return textwrap.fill(", ".join(parts[:6]) + ", …" * (len(parts) > 6), width, break_long_words=False)


def panels(count: int = 1, height: float | None = None, **shared: Any) -> tuple[Figure, list[Axes]]:
    """A figure as wide as a journal's column and a half, or its page. It needs no display."""
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    rows = -(-count // columns)
    size = (4.8, height or 3.5) if count == 1 else (7.0, 0.6 + rows * (height or 4.8 / columns + 0.2))
    figure = Figure(size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for unused in axes[count:]:
        unused.remove()
    return figure, axes[:count]


def finish(figure: Figure, legend: Mapping[str, Artist] | None = None, title: str = "") -> Figure:
    """Add the title, and the legend below the panels, where it hides nothing."""
    for axes in figure.axes:
        _tidy_linear_axes(axes)
        _plain_log_ticks(axes.xaxis)
        _plain_log_ticks(axes.yaxis)
        if len(axes.get_ylabel()) == 1:  # on its side, I is a dash
            axes.set_ylabel(axes.get_ylabel(), rotation=0, va="center", labelpad=8)
    if title:
        figure.suptitle(textwrap.fill(title, int(13 * figure.get_figwidth()), break_long_words=False))
    if legend:
        names = [f" {name}" if name.startswith("_") else name for name in legend]  # or they are left out
        longest = max(len(line) for name in names for line in name.replace("$R_0$", "R0").split("\n"))
        columns = int(np.clip(17 * figure.get_figwidth() // (longest + 7), 1, len(names)))
        rows = -(-len(names) // columns)
        figure.legend(list(legend.values()), names, loc="outside lower center", ncols=-(-len(names) // rows))
        figure.set_figheight(figure.get_figheight() + 0.18 * rows * (1 + any("\n" in name for name in names)))
    return figure


def scale_for(values: np.ndarray, span: float = 1000) -> str:
    """A log scale for positive values of which the largest is over `span` times the smallest."""
    finite = values[np.isfinite(values)]
    return "log" if finite.size and finite.min() > 0 and finite.max() / span > finite.min() else "linear"


def _tidy_linear_axes(axes: Axes) -> None:
    low, high = axes.get_ylim()
    if axes.get_yscale() == "linear" and 0 < high - low < 1e-8 * abs(high):  # a constant, but for rounding
        axes.set_ylim(high - abs(high) / 20, high + abs(high) / 20)
    locator = axes.xaxis.get_major_locator()
    if isinstance(locator, ticker.AutoLocator) and np.ptp(axes.get_xlim()) < 0.05:  # long labels would touch
        locator.set_params(nbins=min(5, max(axes.xaxis.get_tick_space(), 1)))


def _plain_log_ticks(axis: Axis) -> None:
    """For moderate sizes, 0.5, 1, 2 read better than powers of ten."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log" and low > 1e-4 and high < 1e5:
        subs = (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=subs) if high > 5 * low else ticker.AutoLocator())
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(ticker.NullFormatter())


def mark_threshold(axes: Axes, column: str, upright: bool = False) -> None:
    if column in (R0.name, RT.name):
        (axes.axvline if upright else axes.axhline)(1, color=INK, linewidth=0.7, linestyle=":")


def cell_edges(centres: np.ndarray, scale: str = "linear") -> np.ndarray:
    """Halfway between sorted centres, and no further than the first and the last."""
    roots = np.sqrt(np.abs(centres))
    between = roots[1:] * roots[:-1] if scale == "log" else (centres[1:] + centres[:-1]) / 2
    return np.concatenate([centres[:1], between, centres[-1:]])
