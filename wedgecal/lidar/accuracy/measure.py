"""The three checks: strips against the ground, fore against aft, and strip against strip."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from wedgecal.control.reading import Control
from wedgecal.core.arrays import Floats, rms
from wedgecal.core.jit import map_threads
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.lidar.accuracy.differences import (
    FEWEST_CELLS,
    Differences,
    Statistics,
    fore_minus_aft,
    second_minus_first,
)
from wedgecal.lidar.accuracy.faces import MOST_CELLS, Faces, find_faces, offset_from_faces
from wedgecal.lidar.accuracy.ground import Ground, StripGround, ground_in_memory
from wedgecal.lidar.accuracy.horizontal import Offset
from wedgecal.lidar.accuracy.lines import Box, Line, crossing_deg, describe_line, site_box
from wedgecal.lidar.accuracy.precision import height_ranges, range_cell_m
from wedgecal.lidar.accuracy.sizes import cell_for_density, needs_larger_cells
from wedgecal.lidar.accuracy.surfaces import Surface, fit_surface, keep_smooth
from wedgecal.lidar.accuracy.surveyed import Residual, measure_surveyed
from wedgecal.lidar.accuracy.withheld import withheld_overlaps
from wedgecal.lidar.flight.strips import Strip
from wedgecal.lidar.points import Points

PairSet = Set[tuple[int, int]]

MOST_MAPPED = 30  # pairs, and strips, whose differences are kept for maps
_PAIRS_AT_ONCE = 200  # bounds the memory of the differences that will not be mapped
_MOST_PAIRS_BY_WALLS = 66  # those of twelve strips; each takes up to a tenth of a second


@dataclass(frozen=True, eq=False)
class StripAccuracy:
    line: Line
    fore_aft: Differences | None
    scatter_m: float | None  # RMS about the planes, within one scan direction
    ranges: Statistics | None  # the USGS measure

    @property
    def number(self) -> int:
        return self.line.strip.number


@dataclass(frozen=True, eq=False)
class Pair:
    strips: tuple[int, int]
    crossing_deg: float | None
    differences: Differences
    offset: Offset | None


@dataclass(frozen=True, eq=False)
class Accuracy:
    """`pairs` has the most nearly perpendicular first. `spacing_m` is that of the measured blocks, or 0 for no gaps."""

    frame: MapFrame
    box: Box
    spacing_m: float
    strips: list[StripAccuracy]
    pairs: list[Pair]
    residuals: list[Residual] | None
    withheld: Sequence[tuple[int, int]] = ()  # strips whose overlap is withheld
    unit_fault: str | None = None  # a sentence, if the heights seem to be in another unit

    def surveyed(self, role: str, strips: Sequence[int] | None = None) -> Statistics:
        """Lidar − survey at the points with this role, "check", "control" or "vva"."""
        values = [each.difference_m(strips) for each in self.residuals or () if each.role == role]
        return Statistics.of(np.array([value for value in values if value is not None]))


def pooled_rms(differences: Iterable[Differences | None]) -> float | None:
    parts = [each.statistics for each in differences if each]
    return math.sqrt(sum(p.count * p.rms**2 for p in parts) / sum(p.count for p in parts)) if parts else None


def measure_points(
    strips: Iterable[tuple[Strip, Points]],
    frame: MapFrame,
    control: Control | None = None,
    block_m: float | None = None,
    like: Accuracy | None = None,
) -> Accuracy:
    """Measure points in memory, whose `xyz` are in site metres. `block_m` says that they may be blocks of that size.

    The pairs that have maps in `like` get them here too.
    """
    wanted = {pair.strips for pair in like.pairs if len(pair.differences.keys)} if like else set()
    return measure(ground_in_memory(strips, block_m), frame, control, with_ranges=False, also_mapped=wanted)


def measure(
    ground: Ground,
    frame: MapFrame,
    control: Control | None,
    *,
    with_ranges: bool = True,
    also_mapped: PairSet = frozenset(),
) -> Accuracy:
    grounds = {each.strip.number: each for each in sorted(ground.strips, key=lambda each: each.strip.number)}
    block_m = ground.block_m if ground.only_sample else math.inf
    overviews = map_threads(lambda each: each.overview(block_m), grounds.values())
    box = site_box(overviews)
    lines = {n: describe_line(grounds[n].strip, cells, box) for n, cells in zip(grounds, overviews, strict=True)}
    del overviews
    sizes_m = {number: _cell_m(line, ground) for number, line in lines.items()}

    strips: list[StripAccuracy] = []
    pairs: list[Pair] = []
    used_m: dict[int, tuple[float, float]] = {}
    mapped = set(list(lines)[:MOST_MAPPED])
    # A strip is measured in cells that suit its density and noise, and a pair in the larger of the two strips' cells.
    while waiting_m := [size_m for number, size_m in sizes_m.items() if number not in used_m]:
        cell_m = min(waiting_m)
        numbers = [number for number in lines if sizes_m[number] <= cell_m]
        fit = map_threads(lambda n, cell_m=cell_m: fit_surface(grounds[n].cells(cell_m)), numbers)  # type: ignore[misc]
        fitted = dict(zip(numbers, fit, strict=True))
        del fit
        for n in (n for n in numbers if n not in used_m and grounds[n].is_open):
            if needs_larger_cells(fitted[n]):
                sizes_m[n] *= 2
                del fitted[n]
        if not (own := [number for number in fitted if number not in used_m]):
            continue
        is_open = all(grounds[n].is_open for n in own)
        smooth = dict(zip(fitted, keep_smooth(list(fitted.values()), is_open=is_open), strict=True))
        del fitted
        used_m |= {number: (cell_m, smooth[number].limit_m) for number in own}
        tasks = [(lines[n], smooth[n], grounds[n].sample if with_ranges else None, n in mapped) for n in own]
        strips += map_threads(lambda task: _measure_strip(*task), tasks)
        pairs += _measure_pairs(smooth, set(own), lines, grounds, also_mapped, is_whole=not ground.spacing_m)

    residuals = None
    if control is not None:
        residuals = measure_surveyed(control, frame.to_site(control.xyz), ground.strips, used_m)
    spacing_m = ground.spacing_m if ground.only_sample or min(sizes_m.values()) < ground.cover_m else 0.0
    withheld = withheld_overlaps(ground, max(*sizes_m.values(), ground.cover_m))
    strips.sort(key=lambda each: each.number)
    return Accuracy(frame, box, spacing_m, strips, _ranked(pairs, also_mapped), residuals, withheld)


def _cell_m(line: Line, ground: Ground) -> float:
    if not line.density_per_m2:
        return ground.cover_m
    cell_m = cell_for_density(line.strip, line.density_per_m2)
    if ground.only_sample or not ground.spacing_m:
        return cell_m
    # The whole site in somewhat larger cells beats a sample of it, and a cell must not be larger than a block.
    return max(cell_m, ground.cover_m) if 4 * ground.cover_m <= ground.block_m or cell_m > ground.block_m else cell_m


def _measure_strip(line: Line, smooth: Surface, sample: Points | None, mapped: bool) -> StripAccuracy:
    scatter_m = smooth.scatter_m[smooth.flat]
    fore_aft = fore_minus_aft(smooth)
    return StripAccuracy(
        line,
        fore_aft if mapped or fore_aft is None else _unmapped(fore_aft),
        rms(scatter_m) if len(scatter_m) >= FEWEST_CELLS else None,
        None if sample is None else height_ranges(sample, smooth, range_cell_m(line.density_per_m2)),
    )


def _measure_pairs(
    smooth: Mapping[int, Surface],
    own: set[int],
    lines: Mapping[int, Line],
    grounds: Mapping[int, StripGround],
    also_mapped: PairSet,
    *,
    is_whole: bool,
) -> list[Pair]:
    """Every overlapping pair with a strip in `own`. `is_whole` says that the samples have no gaps."""
    boxes = {n: _box(surface.centre_m) for n, surface in smooth.items() if len(surface.keys) >= FEWEST_CELLS}
    touching = [
        (a, b)
        for (a, first), (b, second) in itertools.combinations(boxes.items(), 2)
        if (a in own or b in own) and all(first[k] <= second[k + 2] and second[k] <= first[k + 2] for k in (0, 1))
    ]
    by_walls = set(touching[:_MOST_PAIRS_BY_WALLS] if is_whole else ())

    @cache
    def faces(number: int) -> Faces:
        return find_faces(grounds[number].sample.xyz, smooth[number].cell_m)

    @cache
    def halved(number: int) -> Surface:
        cells = grounds[number].cells(smooth[number].cell_m / 2)
        return keep_smooth([fit_surface(cells)], is_open=grounds[number].is_open)[0]

    def can_halve(number: int) -> bool:
        line = lines[number]
        return line.density_per_m2 > 0 and cell_for_density(line.strip, line.density_per_m2) < smooth[number].cell_m

    def other_offset(strips: tuple[int, int], rise_m: float) -> Offset | None:
        """Roofs may be too small for the cells, and a small site may have only walls."""
        first, second = (smooth[number] for number in strips)
        if max(len(first.keys), len(second.keys)) > MOST_CELLS:
            whole = all(grounds[n].near is None or grounds[n].cover.cell_m < first.cell_m for n in strips)
            return second_minus_first(*map(halved, strips))[1] if whole and all(map(can_halve, strips)) else None
        if strips not in by_walls:
            return None
        offset = offset_from_faces(faces(strips[0]), faces(strips[1]), first.cell_m, rise_m)
        # True walls place a strip better than its points scatter. Hedges and hillsides in large cells do not.
        return offset if offset and offset.sigma < max(first.limit_m, second.limit_m) / 2 else None

    def measure_pair(strips: tuple[int, int]) -> Pair | None:
        differences, offset = second_minus_first(smooth[strips[0]], smooth[strips[1]])
        if differences and not offset:
            offset = other_offset(strips, differences.statistics.median)
        angle_deg = crossing_deg(lines[strips[0]], lines[strips[1]])
        return Pair(strips, angle_deg, differences, offset) if differences else None

    pairs: list[Pair] = []
    for start in range(0, len(touching), _PAIRS_AT_ONCE):
        found = map_threads(measure_pair, touching[start : start + _PAIRS_AT_ONCE])
        pairs = _ranked(pairs + [pair for pair in found if pair], also_mapped)
    return pairs


def _box(xy_m: Floats) -> list[float]:
    return [*xy_m[:2].min(axis=1).tolist(), *xy_m[:2].max(axis=1).tolist()]


def _ranked(pairs: list[Pair], also_mapped: PairSet) -> list[Pair]:
    """Most nearly perpendicular first, in steps of 5°, then by overlap. The first and the worst keep their maps."""
    pairs = sorted(pairs, key=lambda p: (-round((p.crossing_deg or 0) / 5), -p.differences.statistics.count, p.strips))
    worst = sorted(pairs, key=lambda pair: -pair.differences.statistics.rms)[: MOST_MAPPED // 3]
    mapped = {pair.strips for pair in pairs[:MOST_MAPPED] + worst} | also_mapped
    return [
        pair
        if pair.strips in mapped or not len(pair.differences.keys)
        else replace(pair, differences=_unmapped(pair.differences))
        for pair in pairs
    ]


def _unmapped(differences: Differences) -> Differences:
    return replace(differences, keys=np.empty(0, np.int64), values_m=np.empty(0, np.float32))
