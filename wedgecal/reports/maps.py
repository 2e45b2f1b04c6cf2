"""The one colour scale of height differences, and what every map has: scale bar, north arrow and flight lines."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon, Rectangle
from matplotlib.transforms import Bbox, BboxTransform, BboxTransformTo, Transform
from numpy.typing import NDArray

from wedgecal.core.arrays import Floats
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.lidar.accuracy.lines import Box, Line
from wedgecal.lidar.accuracy.rasters import Grid
from wedgecal.reports.style import INK, MUTED, TEXT_PT, Stamp

BREAKS_CM = np.array([-32, -16, -8, -4, -2, 2, 4, 8, 16, 32])  # doubling, so that one scale serves good and bad strips
# ColorBrewer's RdBu (Cynthia Brewer), which readers with any common colour blindness can tell apart.
COLOURS = to_rgba_array(
    [
        "#053061",
        "#2166ac",
        "#4393c3",
        "#92c5de",
        "#d1e5f0",
        "#f7f7f7",
        "#fddbc7",
        "#f4a582",
        "#d6604d",
        "#b2182b",
        "#67001f",
    ]
)
UNMEASURED = "#b4b8bd"
MAP_PIXELS = 280  # along a side: about two dots each, so that a lone cell can still be seen
_LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "pad": 1.5, "alpha": 0.9}
_MOST_LINES = 16  # with more, their arrows and numbers would hide the map


def colours_of(values_m: Floats) -> Floats:
    """RGBA. NaN is transparent."""
    return np.where(np.isnan(values_m)[..., None], 0.0, COLOURS[np.digitize(100 * values_m, BREAKS_CM)])


def square_around(xy_m: Floats, least_m: float, margin: float = 0.06) -> Box:
    low, high = xy_m[:2].min(axis=1), xy_m[:2].max(axis=1)
    (x, y), half_m = (low + high) / 2, (0.5 + margin) * max(*(high - low), least_m)
    return x - half_m, y - half_m, x + half_m, y + half_m


class Map:
    """A square map as wide as the figure, `top_in` below its top. It has no axes, which would double its time."""

    def __init__(self, figure: Figure, top_in: float, box: Box, frame: MapFrame, background: str = UNMEASURED) -> None:
        width_in, height_in = figure.get_size_inches()
        side_in = width_in - 0.2
        self.figure, self.box = figure, box
        self._dots = Bbox.from_bounds(*figure.dpi * np.array([0.1, height_in - top_in - side_in, side_in, side_in]))
        self._shares, self._site = BboxTransformTo(self._dots), BboxTransform(Bbox.from_extents(*box), self._dots)
        for style in ({"color": background, "zorder": -1}, {"fill": False, "edgecolor": MUTED, "zorder": 2.5}):
            figure.add_artist(Rectangle((0, 0), 1, 1, transform=self._shares, linewidth=0.6, **style))  # type: ignore[arg-type]
        self._scale_bar()
        arrow = [(0.955, 0.982), (0.973, 0.922), (0.955, 0.937), (0.937, 0.922)]
        figure.add_artist(Polygon(arrow, transform=self._shares, fc=INK, ec="white", linewidth=0.6, zorder=5))
        self._label((0.955, 0.91), "N", self._shares, "center", "top")
        x, y, _ = frame.from_site(np.array([[box[0] + box[2]], [box[1] + box[3]], [0.0]]) / 2)[:, 0]
        digits = (5 if frame.crs and frame.crs.is_geographic else 0) + (box[2] - box[0] < 20)  # a twentieth of the map
        self._label((0.985, 0.015), f"Centre {x:.{digits}f}, {y:.{digits}f}", self._shares, "right", "bottom", 6)

    def overlay(self) -> Axes:
        """Clear axes in site metres, for markers and a legend."""
        axes = self.figure.add_axes(self._dots.transformed(self.figure.transFigure.inverted()).bounds, zorder=4)
        axes.set(xlim=self.box[::2], ylim=self.box[1::2], autoscale_on=False)
        axes.set_axis_off()
        return axes

    def show_image(self, grid: Grid, rgba: NDArray) -> None:
        """Each of the map's dots takes the colour of the pixel under it."""
        (west, _, _, north), (left, bottom, right, top) = grid.box, np.rint(self._dots.extents).astype(int)
        low_x, low_y, high_x, high_y = self.box
        x_m = low_x + (np.arange(right - left) + 0.5) * (high_x - low_x) / (right - left)
        y_m = high_y - (np.arange(top - bottom) + 0.5) * (high_y - low_y) / (top - bottom)
        framed = np.pad((255 * rgba).round().astype(np.uint8), ((1, 1), (1, 1), (0, 0))).view(np.uint32)[..., 0]
        rows, columns = (
            np.floor(1 + along_m / (extent_m / count)).astype(int).clip(0, count + 1)
            for along_m, extent_m, count in zip(
                (north - y_m, x_m - west), np.multiply(grid.shape, grid.pixel_m), rgba.shape[:2], strict=True
            )
        )
        self.figure.add_artist(Stamp(framed[rows].take(columns, axis=1)[..., None].view(np.uint8), left, bottom))

    def draw_lines(self, lines: Sequence[Line]) -> None:
        """Arrows in the direction of flight, numbered at their start. Of very many, only the lines are drawn."""
        are_few = len(lines) <= _MOST_LINES
        for k, line in enumerate(lines):
            if line.ends_m is None or (ends_m := _clipped(line.ends_m, self.box)) is None:
                continue
            if are_few:
                self._line(ends_m, self._site, color="white", linewidth=1.3, alpha=0.7)
            self._line(ends_m, self._site, color=INK, linewidth=0.7 if are_few else 0.3, dashes=(6, 3))
            if are_few:
                head = (3, 0, -(line.heading_deg or 0))
                self._line(ends_m[:, 1:], self._site, marker=head, markersize=7, color=INK, mec="white", mew=0.5)
                along = 0.07 + 0.05 * (k % 8)  # lines flown over one another keep their numbers apart
                self._label(tuple(ends_m @ [1 - along, along]), str(line.strip.number), self._site, "center", "center")

    def _scale_bar(self) -> None:
        width_m = self.box[2] - self.box[0]
        decade = 10 ** math.floor(math.log10(width_m / 4))
        length_m = max(step * decade for step in (1, 2, 5) if step * decade <= width_m / 3.99)
        ends = np.array([[0.025, 0.025 + length_m / width_m], [0.025, 0.025]])
        self._line(ends, self._shares, color="white", linewidth=5, solid_capstyle="projecting", zorder=5)
        self._line(ends, self._shares, color=INK, linewidth=2.5, solid_capstyle="butt", zorder=5)
        label = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
        self._label((0.025, 0.045), label, self._shares, "left", "bottom")

    def _line(self, xy: Floats, transform: Transform, **style: Any) -> None:
        self.figure.add_artist(Line2D(xy[0], xy[1], transform=transform, **style))

    def _label(
        self, xy: tuple[float, float], text: str, transform: Transform, ha: str, va: str, size_pt: float = TEXT_PT - 1
    ) -> None:
        self.figure.text(*xy, text, transform=transform, ha=ha, va=va, size=size_pt, color=INK, bbox=_LABEL_BOX)


def _clipped(ends_m: Floats, box: Box) -> Floats | None:
    """The part of a line that is on the map."""
    margin_m = 0.04 * (box[2] - box[0])
    along_m = ends_m[:, :1] + np.diff(ends_m) * np.linspace(0, 1, 2000)
    low, high = np.array(box[:2])[:, None] + margin_m, np.array(box[2:])[:, None] - margin_m
    along_m = along_m[:, ((along_m >= low) & (along_m <= high)).all(axis=0)]
    return along_m[:, [0, -1]] if along_m.shape[1] > 1 else None
