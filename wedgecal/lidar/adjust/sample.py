"""The sampled points of each strip as rays, ready to be placed under any calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from wedgecal.core.arrays import Bools, Floats, Ints
from wedgecal.core.jit import kernel, map_threads
from wedgecal.core.timeline import Timeline
from wedgecal.core.vectors import column, dot, subtract
from wedgecal.lidar.flight.geometry import Setting, StripGeometry
from wedgecal.lidar.flight.rays import NO_DRIFT, Rays, make_rays
from wedgecal.lidar.flight.strips import StripIndex
from wedgecal.lidar.points import Points
from wedgecal.lidar.scanners.calibration import Scanner
from wedgecal.lidar.scanners.sensor import Sensor

_PIECE = 65_536
_FORE_BEAM = 0.01  # just ahead of zero, so that rounding does not cut the scan of a mirror in two
_TWIN_S, _TWIN_RANGES = 2e-6, 1e-4  # closer than two pulses of any scanner, in both time and place
_SOME_RAYS = 600  # enough for an RMS over a strip to 3%
_HELD_BACK_ONE_IN = 40  # leaves some hundreds to test on in the smallest scenes, and costs the solution 1% in sigma


@dataclass(frozen=True, eq=False)
class StripSample:
    """Rays in time order. A point lies at `origin_site_m` plus its ray's reach.

    `side` tells apart the passes of the beam over one place: fore from aft, and a flower's two branches.
    """

    geometry: StripGeometry
    scanner: Scanner
    rays: Rays
    origin_site_m: Floats
    side: Ints
    flags: Ints

    def __len__(self) -> int:
        return len(self.rays)

    @cached_property
    def range_m(self) -> float:
        return float(np.median(self.some_rays().range_m))

    @cached_property
    def new_pass_s(self) -> float:
        """The time to fly half the range. A place that is not seen for longer is seen on another pass."""
        speed_m_s = np.median(np.linalg.norm(self.some_rays().velocities_m_s, axis=0))
        return float(0.5 * self.range_m / max(speed_m_s, 1e-6))

    @cached_property
    def held_back(self) -> Bools:
        """The points that the solver never sees, drawn by lot from their times."""
        lots = self.rays.time_s.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        return np.asarray(lots < 2**32 // _HELD_BACK_ONE_IN)

    @property
    def is_flower(self) -> bool:
        return self.geometry.motion is not None and self.geometry.motion.mode.pattern == "flower"

    @property
    def used_rows(self) -> Ints:
        return np.flatnonzero(~self.held_back).astype(np.int32)

    def sensor(self, values: Floats) -> Sensor:
        return self.geometry.sensor(values, self.scanner)

    def some_rays(self, most: int = _SOME_RAYS) -> Rays:
        return self.rays.take(np.random.default_rng(0).integers(len(self), size=min(most, _SOME_RAYS)))

    def site_m(self, values: Floats, drift: Timeline = NO_DRIFT) -> Floats:
        site_m = self.rays.reach_m(self.sensor(values), self.geometry.lever_arm_m, drift)
        site_m += self.origin_site_m
        return site_m

    def take(self, rows: Ints) -> Self:
        origin_m = self.origin_site_m.take(rows, axis=1)
        return replace(
            self, rays=self.rays.take(rows), origin_site_m=origin_m, side=self.side[rows], flags=self.flags[rows]
        )


def spans_s(samples: Sequence[StripSample]) -> Floats:
    return np.array([(sample.geometry.strip.start_s, sample.geometry.strip.end_s) for sample in samples])


def typical_range_m(samples: Sequence[StripSample]) -> float:
    return float(np.median([sample.range_m for sample in samples]))


def ground_by_strip(index: StripIndex, chunks: list[Points]) -> list[Points]:
    """Each strip's points in time order. Empties `chunks`, to keep one copy in memory."""
    parts: list[list[Points]] = [[] for _ in index.strips]
    while chunks:
        points = chunks.pop(0)
        labels = index.labels(points)
        points = replace(points, time_s=index.continuous_s(points.time_s))
        order = np.argsort(labels.astype(np.int16 if len(parts) < 30_000 else np.int32), kind="stable")
        edges = np.searchsorted(labels[order], np.arange(len(parts) + 1))
        for label in np.flatnonzero(np.diff(edges)):
            parts[label].append(points.take(order[edges[label] : edges[label + 1]]))

    def in_time_order(label: int) -> Points:
        points, parts[label] = Points.join(parts[label]), []
        return points.take(np.argsort(points.time_s, kind="stable"))

    return map_threads(in_time_order, range(len(parts)))


def trace_back(points: Points, geometry: StripGeometry, setting: Setting, scanner: Scanner) -> StripSample:
    """The rays of those points that the trajectory covers."""
    sensor, intensity = geometry.sensor(setting.values, scanner), points.intensity_or_zero
    numbers = points.numbers

    def piece(rows: Ints) -> StripSample:
        site_m, time_s = setting.local_map.frame.to_site(points.xyz.take(rows, axis=1)), points.time_s[rows]
        sight = geometry.sightlines(setting.local_map, site_m, time_s)
        rays = make_rays(time_s, intensity[rows], sight, sensor, geometry.motion, numbers[rows])
        side = (sight[1][0] > _FORE_BEAM).astype(np.uint8)
        if geometry.motion and geometry.motion.mode.pattern == "flower":
            phase = np.nan_to_num(rays.aim[1] - rays.aim[0])  # rays that cannot be traced are dropped below
            side |= (np.floor(phase / np.pi).astype(np.int64) & 1).astype(np.uint8) << 1
        origin_m = site_m - rays.reach_m(sensor, geometry.lever_arm_m, geometry.drift)
        sample = StripSample(geometry, scanner, rays, origin_m, side, points.flags[rows])
        known = np.isfinite(origin_m[2])
        _drop_twins(site_m, time_s, rays.range_m, known)
        return sample if known.all() else sample.take(np.flatnonzero(known))

    return _joined(map_threads(piece, np.array_split(np.arange(len(points)), 1 + len(points) // _PIECE)))


@kernel
def _drop_twins(site_m: Floats, time_s: Floats, range_m: Floats, keep: Bools) -> None:
    """Many scanners report a lone echo twice, as strongest and as last. Twins would pass for a lack of noise."""
    for i in range(len(time_s)):
        for j in range(i - 1, max(i - 128, 0) - 1, -1):
            if time_s[i] - time_s[j] > _TWIN_S:
                break
            apart_m = subtract(column(site_m, i), column(site_m, j))
            if keep[j] and dot(apart_m, apart_m) < (_TWIN_RANGES * range_m[i]) ** 2:
                keep[i] = False


def as_points(sample: StripSample, xyz: Floats) -> Points:
    source_id = np.full(len(sample), sample.geometry.strip.source_id, np.uint16)
    return Points(xyz, sample.rays.time_s, source_id, sample.flags)


def _joined(parts: Sequence[StripSample]) -> StripSample:
    return replace(
        parts[0],
        rays=Rays.join([part.rays for part in parts]),
        origin_site_m=np.concatenate([part.origin_site_m for part in parts], axis=1),
        side=np.concatenate([part.side for part in parts]),
        flags=np.concatenate([part.flags for part in parts]),
    )
