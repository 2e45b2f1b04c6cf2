"""The sampled points of each strip as rays, ready to be placed under any calibration."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from wedgecal.arrays import Floats, Ints
from wedgecal.jit import map_threads
from wedgecal.points import Points
from wedgecal.sensor.calibration import Scanner
from wedgecal.survey.geometry import Setting, StripGeometry
from wedgecal.survey.rays import NO_DRIFT, Rays, make_rays
from wedgecal.survey.strips import StripIndex
from wedgecal.timeline import Timeline

_PIECE = 65_536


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

    def site_m(self, values: Floats, drift: Timeline = NO_DRIFT) -> Floats:
        optics = self.geometry.optics(values, self.scanner)
        site_m = self.rays.reach_m(optics, self.geometry.lever_arm_m, drift)
        site_m += self.origin_site_m
        return site_m

    def take(self, rows: Ints) -> Self:
        origin_m = self.origin_site_m.take(rows, axis=1)
        return replace(
            self, rays=self.rays.take(rows), origin_site_m=origin_m, side=self.side[rows], flags=self.flags[rows]
        )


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
    optics = geometry.optics(setting.values, scanner)

    def piece(rows: Ints) -> StripSample:
        site_m, time_s = setting.local_map.frame.to_site(points.xyz.take(rows, axis=1)), points.time_s[rows]
        sight = geometry.sightlines(setting.local_map, site_m, time_s)
        rays = make_rays(time_s, sight, optics, geometry.motion)
        side = (sight[1][0] > 0).astype(np.uint8)
        if geometry.motion and geometry.motion.mode.pattern == "flower":
            phase = np.nan_to_num(rays.aim[1] - rays.aim[0])  # rays that cannot be traced are dropped below
            side |= (np.floor(phase / np.pi).astype(np.int64) & 1).astype(np.uint8) << 1
        origin_m = site_m - rays.reach_m(optics, geometry.lever_arm_m, geometry.drift)
        sample = StripSample(geometry, scanner, rays, origin_m, side, points.flags[rows])
        known = np.isfinite(origin_m[2])
        return sample if known.all() else sample.take(np.flatnonzero(known))

    return _joined(map_threads(piece, np.array_split(np.arange(len(points)), 1 + len(points) // _PIECE)))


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
