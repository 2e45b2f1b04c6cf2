"""The files that `check` writes beside accuracy.json: the table of surveyed points, the GeoTIFFs and the report."""

from concurrent.futures import wait
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from wedgecal.core.feedback import Notes
from wedgecal.core.jit import in_background
from wedgecal.geodesy.geotiff import write_geotiff
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.io.output import write_csv
from wedgecal.lidar.accuracy.differences import Differences
from wedgecal.lidar.accuracy.measure import Accuracy
from wedgecal.lidar.accuracy.rasters import Separation, difference_raster
from wedgecal.lidar.accuracy.standards import Standard
from wedgecal.reports.accuracy_report import write_accuracy_report
from wedgecal.reports.files import remove_check_report
from wedgecal.reports.panels import pixel_size

_USUAL_BREAK_M = 0.08  # the limit between swaths of USGS QL1 and QL2
_OPACITY = 0.25  # the specification recommends 75 % transparency
_GREEN_YELLOW_RED = np.array([[0, 255, 0], [255, 255, 0], [255, 0, 0]], np.float32)


def write_deliverables(
    out: Path,
    content: dict[str, Any],
    accuracy: Accuracy,
    standard: Standard | None,
    separation: Separation | None,
    notes: Notes,
) -> None:
    """Without `separation`, only the table is written."""
    remove_check_report(out)
    if accuracy.residuals is not None:
        rows = (
            [
                each.id,
                each.role,
                *accuracy.frame.from_site(each.site_m[:, None])[:, 0].round(8),
                each.difference_m(),
                None if each.surface else len(each.by_strip),
                each.reason,
                each.surface,
            ]
            for each in accuracy.residuals
        )
        write_csv(
            out / "surveyed_points.csv",
            ["id", "role", "x", "y", "z", "difference_m", "strips", "not_used", "surface"],
            rows,
        )
    if separation is None:
        return
    break_m = standard.between_m if standard else _USUAL_BREAK_M
    rasters = [in_background(_write_differences, out / "rasters", accuracy, _mapped(accuracy, notes))]
    if len(accuracy.strips) > 1:
        rasters.append(in_background(_write_separation, out / "rasters", accuracy, separation, break_m))
        if standard and not standard.is_asprs:
            _note_pixels(separation, standard.pixel_for(accuracy.frame.metres_per_unit[0]), accuracy.frame, notes)
    try:
        write_accuracy_report(out, content, accuracy, separation, break_m)
    finally:
        wait(rasters)
    for raster in rasters:
        raster.result()


def _note_pixels(separation: Separation, wanted_m: float, frame: MapFrame, notes: Notes) -> None:
    if separation.grid.pixel_m > wanted_m:
        notes.add(
            f"The swath separation image has {pixel_size(separation.grid.pixel_m, frame)} pixels, not the specified "
            f"{pixel_size(wanted_m, frame)}: the site is too large for that. Check a few tiles at a time."
        )
    elif separation.cell_m >= 2 * wanted_m:
        notes.add(
            f"The swath separation image has the specified {pixel_size(wanted_m, frame)} pixels, but shows cells of "
            f"{separation.cell_m:g} m: the strips are too sparse, or the site too large, for finer ones."
        )


def _mapped(accuracy: Accuracy, notes: Notes) -> dict[str, Differences]:
    maps = {f"strips_{pair.strips[1]}_minus_{pair.strips[0]}": pair.differences for pair in accuracy.pairs}
    maps |= {f"fore_minus_aft_{each.number}": each.fore_aft for each in accuracy.strips if each.fore_aft}
    kept = {name: differences for name, differences in maps.items() if len(differences.keys)}
    if len(kept) < len(maps):
        notes.add(f"GeoTIFFs were written for {len(kept)} of {len(maps):,} comparisons; accuracy.json has them all.")
    return kept


def _write_differences(folder: Path, accuracy: Accuracy, maps: dict[str, Differences]) -> None:
    for name, differences in maps.items():
        grid, image = difference_raster(differences, accuracy.spacing_m)
        description = (
            f"Height of {name.replace('_', ' ')}, in metres, on smooth ground that slopes less than 10 degrees"
        )
        write_geotiff(
            folder / f"{name}.tif", image, accuracy.frame, (grid.west_m, grid.north_m), grid.pixel_m, description
        )


def _write_separation(folder: Path, accuracy: Accuracy, separation: Separation, break_m: float) -> None:
    place = (accuracy.frame, (separation.grid.west_m, separation.grid.north_m), separation.grid.pixel_m)
    write_geotiff(
        folder / "swath_separation.tif", separation.separation_m, *place, "Highest minus lowest swath, in metres"
    )
    legend = f"Swath separation: green to {100 * break_m:g} cm, yellow to {200 * break_m:g} cm, red above"
    write_geotiff(folder / "swath_separation_image.tif", _coloured(separation, break_m), *place, legend)


def _coloured(separation: Separation, break_m: float) -> NDArray[np.uint8]:
    """Colour over intensity, as the USGS Lidar Base Specification describes it."""
    covered, overlap = np.isfinite(separation.intensity), np.isfinite(separation.separation_m)
    image = np.zeros((*covered.shape, 4), np.uint8)
    if covered.any():
        dark, bright = np.quantile(separation.intensity[covered], [0.02, 0.98])
        grey = (
            (separation.intensity[covered] - dark) / (bright - dark) if bright > dark else np.full(covered.sum(), 0.6)
        )
        image[covered, :3] = (255 * grey.clip(0, 1)).astype(np.uint8)[:, None]
        image[covered, 3] = 255
    colours = _GREEN_YELLOW_RED[np.digitize(separation.separation_m[overlap], [break_m, 2 * break_m], right=True)]
    image[overlap, :3] = np.float32(1 - _OPACITY) * image[overlap, :3] + np.float32(_OPACITY) * colours
    return image
