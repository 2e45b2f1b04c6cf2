"""The figures of the three checks. Each is a map above a chart, and all share one scale."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.transforms import Bbox, BboxTransform, Transform
from scipy.ndimage import distance_transform_edt, gaussian_filter

from wedgecal.core.arrays import Floats
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.geodesy.units import is_foot
from wedgecal.lidar.accuracy.differences import Differences
from wedgecal.lidar.accuracy.lines import Box
from wedgecal.lidar.accuracy.measure import Accuracy
from wedgecal.lidar.accuracy.rasters import Grid, Separation
from wedgecal.reports import maps
from wedgecal.reports.page import cm
from wedgecal.reports.style import GRID, INK, MUTED, PANEL_IN, TEXT_PT, Pixels, Stamp, new_figure, rendered, tidy

_HEIGHT_IN, _TITLE_IN = 5.4, 0.46
_CHART_IN, _SCALE_BOTTOM = (0.24, 0.38, 3.52, 0.7), -0.17  # left, bottom, width and height; the scale lies below 0
_END_CM, _BINS = 128, 61  # four times the last break of the colours; an odd count gives zero a bin of its own
_TICKS_CM = [-_END_CM, -32, -16, -8, -4, -2, 0, 2, 4, 8, 16, 32, _END_CM]
_MOST_NAMED = 40  # among more points, names would cover their neighbours
_SEPARATION_COLOURS = to_rgba_array(["#c5e3ee", "#f0b429", "#8c1515"])  # light to dark, so that hue is not needed


def difference_panel(
    title: str, differences: Differences, accuracy: Accuracy, strips: Sequence[int], box: Box
) -> Figure:
    """`accuracy` gives the flight lines and the spacing of the measured blocks."""
    found = differences.statistics
    figure = _titled(
        title, f"Median {cm(found.median, signed=True)} cm · RMS {cm(found.rms)} cm · {found.count:,} cells"
    )
    site = maps.Map(figure, _TITLE_IN, box, accuracy.frame)
    cells = max(math.ceil((box[2] - box[0]) / maps.MAP_PIXELS / differences.cell_m), 1)
    grid = Grid.over(box, cells * differences.cell_m)
    image_m = grid.mean(differences.xy_m, differences.values_m)
    if accuracy.spacing_m:
        image_m = _blended(image_m, accuracy.spacing_m / grid.pixel_m)
    site.show_image(grid, maps.colours_of(image_m))
    site.draw_lines([each.line for each in accuracy.strips if each.number in strips])

    chart = _chart(figure, "Height difference (cm)")
    end = float(_stretched(_END_CM))
    counts, edges = np.histogram(_stretched(100 * differences.values_m), _BINS, (-end - 1e-6, end + 1e-6))
    figure.add_artist(StepPatch(counts / counts.max() * 0.95, edges, color=MUTED, linewidth=0, transform=chart))
    return figure


def surveyed_panel(title: str, accuracy: Accuracy, strips: Sequence[int] | None, box: Box) -> Figure:
    """Checkpoints are circles, control points triangles, and points that could not be used crosses."""
    residuals = [each for each in accuracy.residuals or () if each.role in ("check", "control")]
    role = "check" if accuracy.surveyed("check", strips).count else "control"
    found, noun = accuracy.surveyed(role, strips), {"check": "checkpoints", "control": "control points"}[role]
    sizes = f"RMSE {cm(found.rms)}, largest {cm(found.largest)} cm"
    figure = _titled(title, f"{found.count} {noun}: mean {cm(found.mean, signed=True)}, {sizes}")
    site = maps.Map(figure, _TITLE_IN, box, accuracy.frame, "#eceef1")
    site.draw_lines([each.line for each in accuracy.strips if strips is None or each.number in strips])
    axes, chart = site.overlay(), _chart(figure, "Lidar − survey (cm), each point in order of size")

    xy_m = np.array([each.site_m[:2] for each in residuals]).T
    values_m = np.array([each.difference_m(strips) for each in residuals], float)
    is_check, used = np.array([each.role == "check" for each in residuals]), np.isfinite(values_m)
    level = (np.argsort(np.argsort(values_m)) + 1) / (used.sum() + 1)
    size = 42 if len(residuals) <= 150 else 12
    for rows, marker, label in ((used & is_check, "o", "checkpoint"), (used & ~is_check, "^", "control")):
        if rows.any():
            style: dict[str, Any] = {
                "c": maps.colours_of(values_m[rows]),
                "marker": marker,
                "edgecolors": INK,
                "zorder": 4,
            }
            axes.scatter(xy_m[0, rows], xy_m[1, rows], s=size, linewidths=0.6, **style)
            axes.plot([], [], marker, color="white", markeredgecolor=INK, label=label)
            on_chart = _stretched(100 * values_m[rows]), level[rows]
            axes.scatter(*on_chart, s=11, linewidths=0.4, clip_on=False, transform=chart, **style)
    if not used.all():
        axes.plot(*xy_m[:, ~used], "x", color=MUTED, markersize=5, label="not used")
    axes.legend(loc="upper left", fontsize=TEXT_PT - 2, ncols=3, handletextpad=0.1, columnspacing=0.7, borderpad=0.3)
    if len(residuals) <= _MOST_NAMED:
        _name_largest(axes, [each.id for each in residuals], xy_m, values_m, box)
    return figure


def separation_panel(separation: Separation, accuracy: Accuracy, break_m: float) -> Figure:
    size = pixel_size(separation.grid.pixel_m, accuracy.frame)
    figure = _titled("Swath separation", f"Highest minus lowest strip, in {size} pixels", 4.7)
    box = maps.square_around(np.reshape(separation.grid.box, (2, 2)).T, separation.grid.pixel_m)
    site = maps.Map(figure, _TITLE_IN, box, accuracy.frame, "white")
    step = math.ceil(max(separation.grid.shape) / (2 * maps.MAP_PIXELS))
    values_m, covered = separation.separation_m[::step, ::step], np.isfinite(separation.intensity[::step, ::step])
    rgba = np.where(covered[..., None], to_rgba_array(maps.UNMEASURED)[0], 0.0)
    overlap = np.isfinite(values_m)
    rgba[overlap] = _SEPARATION_COLOURS[np.digitize(values_m[overlap], [break_m, 2 * break_m], right=True)]
    site.show_image(separation.grid, rgba)
    site.draw_lines([each.line for each in accuracy.strips])
    axes = site.overlay()
    labels = (f"to {100 * break_m:g} cm", f"to {200 * break_m:g} cm", "more", "one strip")
    for label, colour in zip(labels, [*_SEPARATION_COLOURS, maps.UNMEASURED], strict=True):
        axes.plot([], [], "s", color=colour, markersize=8, label=label)
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=4,
        frameon=False,
        fontsize=TEXT_PT - 1,
        handletextpad=0,
        columnspacing=1,
    )
    return figure


def pixel_size(pixel_m: float, frame: MapFrame) -> str:
    """In the map's unit if that gives a whole number, as it does for a project in feet."""
    units = pixel_m / frame.metres_per_unit[0]
    return (
        f"{units:g} ft" if is_foot(frame.metres_per_unit[0]) and math.isclose(units, round(units)) else f"{pixel_m:g} m"
    )


def _blended(image: Floats, spacing: float) -> Floats:
    """Scattered blocks, this many pixels apart, smoothed across the gaps between them but not far beyond."""
    measured = np.isfinite(image)
    total, weight = (
        gaussian_filter(each, 0.4 * spacing, mode="constant") for each in (np.nan_to_num(image), 1.0 * measured)
    )
    near = weight > 0.2 * np.median(weight[measured]) if measured.any() else measured
    if near.any():  # holes and gaps of about a spacing are the sample's, not the site's
        widened = np.pad(distance_transform_edt(~near) <= 0.5 * spacing, 1)
        near |= distance_transform_edt(widened)[1:-1, 1:-1] > 0.5 * spacing
    return np.divide(total, weight, out=np.full(image.shape, np.nan), where=(near | measured) & (weight > 0))


def _titled(title: str, figures: str, height_in: float = _HEIGHT_IN) -> Figure:
    figure = new_figure(PANEL_IN, height_in, layout=False)
    figure.text(0.025, 1 - 0.19 / height_in, title, size=TEXT_PT + 2, weight="bold", color=INK, parse_math=False)
    figure.text(0.025, 1 - 0.37 / height_in, figures, size=TEXT_PT - 0.5, color=INK, parse_math=False)
    return figure


def _stretched(values_cm: Floats | float) -> Floats:
    """Linear near zero and logarithmic beyond, so that one axis shows both 1 cm and 1 m. The ends hold the rest."""
    return np.arcsinh(np.clip(values_cm, -_END_CM, _END_CM) / 2)


def _chart(figure: Figure, label: str) -> Transform:
    """From stretched centimetres, and heights of 0 to 1, to a chart on the colour scale, which is the map's legend."""
    figure.add_artist(Stamp(_colour_scale(label), 0, 0)).set_zorder(-1)
    end = float(_stretched(_END_CM))
    place = Bbox(Bbox.from_bounds(*_CHART_IN).get_points() * figure.dpi)
    return BboxTransform(Bbox.from_extents(-end, _SCALE_BOTTOM, end, 1), place)


@cache
def _colour_scale(label: str) -> Pixels:
    """Drawn once, since its ticks take longer than all the rest of a panel."""
    left_in, bottom_in, width_in, height_in = _CHART_IN
    top_in = bottom_in + height_in
    figure = new_figure(PANEL_IN, top_in, layout=False)
    place = (left_in / PANEL_IN, bottom_in / top_in, width_in / PANEL_IN, height_in / top_in)
    chart = tidy(figure.add_axes(place), label)
    edges = _stretched(np.array([-_END_CM, *maps.BREAKS_CM, _END_CM]))
    chart.pcolormesh(edges, [_SCALE_BOTTOM, -0.02], maps.COLOURS[None], edgecolors=MUTED, linewidth=0.2)
    chart.vlines(_stretched(np.array(_TICKS_CM)), 0, 1, color=GRID, linewidth=0.5, zorder=0)
    chart.set(xlim=(edges[0], edges[-1]), ylim=(_SCALE_BOTTOM, 1), autoscale_on=False)
    labels = [f"≤−{_END_CM}", *(str(tick).replace("-", "−") for tick in _TICKS_CM[1:-1]), f"≥{_END_CM}"]
    chart.set_xticks(_stretched(np.array(_TICKS_CM)), labels, size=TEXT_PT - 2)
    chart.yaxis.set_visible(False)
    chart.spines[["left", "bottom"]].set_visible(False)
    return rendered(figure)


def _name_largest(axes: Axes, names: Sequence[str], xy_m: Floats, values_m: Floats, box: Box) -> None:
    """Only the largest few are named, and only in letters that the figure's font is sure to have."""
    for k in np.argsort(-np.abs(values_m))[:3]:
        if np.isfinite(values_m[k]) and names[k].isprintable() and max(map(ord, names[k]), default=0) < 0x250:
            side = -1 if xy_m[0, k] > (box[0] + box[2]) / 2 else 1
            axes.annotate(
                names[k][:16],
                tuple(xy_m[:, k]),
                (5 * side, 3),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                size=TEXT_PT - 2,
                color=INK,
                parse_math=False,
                zorder=6,
            )
