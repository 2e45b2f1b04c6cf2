"""The look that all figures share. They use matplotlib's objects only, so they leave a caller's settings alone."""

import io

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

INK, MUTED, GRID = "#1c2430", "#5b6675", "#dfe3e8"
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#8a929c"  # of Okabe and Ito's colour-blind-safe set
TEXT_PT = 8.5
PANEL_IN, WIDE_IN = 4.0, 8.2  # the widths of figures that stand two to a row, and alone
_DPI = 150


def new_figure(width_in: float = PANEL_IN, height_in: float = 3.0, *, layout: bool = True) -> Figure:
    """`layout` makes room for labels by itself, which about doubles the time that a figure takes."""
    figure = Figure((width_in, height_in), dpi=_DPI, facecolor="white", layout="constrained" if layout else None)
    FigureCanvasAgg(figure)
    return figure


def tidy(axes: Axes, x_label: str = "", y_label: str = "", title: str = "") -> Axes:
    """Give a chart the common fonts and lines. Dollar signs in the labels stay text."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(labelsize=TEXT_PT - 1, color=MUTED, labelcolor=INK, length=2.5, pad=2)
    axes.set_xlabel(x_label, fontsize=TEXT_PT, color=INK, parse_math=False)
    axes.set_ylabel(y_label, fontsize=TEXT_PT, color=INK, parse_math=False)
    if title:
        axes.set_title(title, fontsize=TEXT_PT + 1.5, color=INK, loc="left", fontweight="bold", parse_math=False)
    return axes


def png_bytes(figure: Figure) -> bytes:
    stream = io.BytesIO()
    canvas = figure.canvas if isinstance(figure.canvas, FigureCanvasAgg) else FigureCanvasAgg(figure)
    canvas.print_png(stream, pil_kwargs={"compress_level": 3})
    return stream.getvalue()
