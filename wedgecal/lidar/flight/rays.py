"""From points to the rays that made them, and back under another calibration.

Trajectory corrections are timelines of six columns: a shift along the site's axes in metres, then a turn about the
body's axes in degrees.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel, run_blocks, span, sqrt
from wedgecal.core.timeline import Timeline, between, bracket
from wedgecal.core.vectors import (
    Mat3,
    Vec3,
    add,
    as_vec3,
    blend,
    column,
    cross,
    dot,
    scale,
    subtract,
    times,
    transposed_times,
)
from wedgecal.geodesy.localmap import LocalMap, MapCells, ecef_at, find_cell
from wedgecal.lidar.scanners.beam import RAD_PER_DEG
from wedgecal.lidar.scanners.motion import WedgeMotion
from wedgecal.lidar.scanners.sensor import Sensor
from wedgecal.lidar.scanners.terms import Pulses
from wedgecal.trajectory.poses import Poses, find_row, pose_at

NO_DRIFT = Timeline(0.0, 1.0, np.zeros((2, 6)))
LONGEST_RANGE_M = 30_000.0  # a point farther off is a stray, such as one at (0, 0)


@dataclass(frozen=True, eq=False)
class Rays:
    """What stays the same whatever the calibration. `range_m` is NaN for a stray or uncovered point."""

    time_s: Floats
    range_m: Floats  # as measured, without the range offset
    intensity: Ints
    aim: Floats  # (2, n) encoder angles in radians, or, with no wedge model, (3, n) beams in the scanner frame
    site_from_body: Floats  # (n, 12) float32: the matrix by rows, then the point's velocity if the beam stood still
    fired: Ints | None = None  # which laser, where the wedge model has several

    def __len__(self) -> int:
        return len(self.time_s)

    @property
    def has_wedges(self) -> bool:
        return len(self.aim) == 2

    @property
    def velocities_m_s(self) -> Floats:
        return self.site_from_body[:, 9:].T

    def pulses(self, sensor: Sensor) -> Pulses:
        beams = np.array(sensor.optics.body_from_scanner).T @ self.beams_body(sensor)
        return Pulses(self.range_m, self.intensity, self.aim if self.has_wedges else None, beams)

    def take(self, rows: Ints) -> Self:
        aim, fired = self.aim.take(rows, axis=1), None if self.fired is None else self.fired[rows]
        return type(self)(
            self.time_s[rows], self.range_m[rows], self.intensity[rows], aim, self.site_from_body[rows], fired
        )

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        names = (entry.name for entry in fields(cls) if getattr(parts[0], entry.name) is not None)
        columns = ((name, [getattr(part, name) for part in parts]) for name in names)
        return cls(*(np.concatenate(values, axis=1 if name == "aim" else 0) for name, values in columns))

    def beams_body(self, sensor: Sensor) -> Floats:
        return sensor.beams_body(self.aim, self.range_m, self.intensity, self.fired)

    def directions_site(self, sensor: Sensor) -> Floats:
        matrices = self.site_from_body[:, :9].reshape(-1, 3, 3)
        return np.asarray(np.einsum("nij,jn->in", matrices, self.beams_body(sensor)))

    def reach_m(self, sensor: Sensor, lever_arm_m: Vec3, drift: Timeline = NO_DRIFT) -> Floats:
        """From the uncorrected trajectory to each point, along the site's axes. Only its differences are exact."""
        out, (arm_m, latency_s) = np.empty((3, len(self))), sensor.mounting
        arguments = (self.time_s, sensor.distances_m(self.range_m, self.intensity), self.site_from_body)
        run_blocks(
            _reach, len(self), as_vec3(arm_m + lever_arm_m), latency_s, drift, *arguments, self.beams_body(sensor), out
        )
        return out


def sightlines(
    local_map: LocalMap, poses: Poses, site_m: Floats, time_s: Floats, lever_arm_m: Vec3, drift: Timeline = NO_DRIFT
) -> tuple[Floats, Floats, Floats]:
    """Each point's distance from the scanner, its body-frame beam, and `site_from_body`.

    `drift` is the correction that the points already hold.
    """
    count = len(time_s)
    distance_m, beams, site_from_body = np.empty(count), np.empty((3, count)), np.empty((count, 12), np.float32)
    site_m, time_s = np.ascontiguousarray(site_m), np.ascontiguousarray(time_s)
    inputs = (local_map.cells_for(site_m), poses, lever_arm_m, drift, site_m, time_s)
    run_blocks(_sight, count, *inputs, distance_m, beams, site_from_body)
    return distance_m, beams, site_from_body


def make_rays(
    time_s: Floats,
    intensity: Ints,
    sight: tuple[Floats, Floats, Floats],
    sensor: Sensor,
    motion: WedgeMotion | None,
    numbers: Ints | None = None,
) -> Rays:
    """Undo `sensor`, the calibration that the points hold."""
    distance_m, beams, site_from_body = sight
    fired = motion.fired(sensor.optics, time_s, beams, numbers) if motion else None
    aim, range_m = sensor.measured(time_s, distance_m, beams, intensity, motion, fired)
    return Rays(time_s, range_m, intensity, aim, site_from_body, fired)


@inline
def drift_at(drift: Timeline, knot: int, share: float) -> tuple[Vec3, Vec3]:
    """The shift in metres and the turn in radians."""
    v = drift.values
    shift_m = (between(v, knot, share, 0), between(v, knot, share, 1), between(v, knot, share, 2))
    turn_deg = (between(v, knot, share, 3), between(v, knot, share, 4), between(v, knot, share, 5))
    return shift_m, scale(RAD_PER_DEG, turn_deg)


@inline
def matrix_at(site_from_body: Floats, i: int) -> Mat3:
    m = site_from_body
    return (
        (float(m[i, 0]), float(m[i, 1]), float(m[i, 2])),
        (float(m[i, 3]), float(m[i, 4]), float(m[i, 5])),
        (float(m[i, 6]), float(m[i, 7]), float(m[i, 8])),
    )


@inline
def velocity_at(site_from_body: Floats, i: int) -> Vec3:
    return float(site_from_body[i, 9]), float(site_from_body[i, 10]), float(site_from_body[i, 11])


@inline
def turned(arm_body_m: Vec3, turn_rad: Vec3) -> Vec3:
    """To first order, which is all that a trajectory correction needs."""
    return add(arm_body_m, cross(turn_rad, arm_body_m))


@inline
def ray_to(arm_body_m: Vec3, turn_rad: Vec3, lever_arm_m: Vec3) -> tuple[Vec3, float]:
    """The beam and the distance to a point at `arm_body_m` from the trajectory. A stray's distance is NaN."""
    ray_m = subtract(subtract(arm_body_m, cross(turn_rad, arm_body_m)), lever_arm_m)
    distance_m = sqrt(dot(ray_m, ray_m))
    return scale(1.0 / distance_m, ray_m), distance_m if distance_m < LONGEST_RANGE_M else np.nan


@inline
def reach(site_from_body: Mat3, arm_body_m: Vec3, shift_m: Vec3, turn_rad: Vec3) -> Vec3:
    return add(shift_m, times(site_from_body, turned(arm_body_m, turn_rad)))


@kernel
def _reach(
    start: int,
    stop: int,
    lever_arm_m: Vec3,
    latency_s: float,
    drift: Timeline,
    time_s: Floats,
    distance_m: Floats,
    site_from_body: Floats,
    beams: Floats,
    out: Floats,
) -> None:
    for i in span(start, stop):
        knot, share = bracket(drift, time_s[i])
        shift_m, turn_rad = drift_at(drift, knot, share)
        arm_m = blend(1.0, lever_arm_m, distance_m[i], column(beams, i))
        shift_m = blend(1.0, shift_m, -latency_s, velocity_at(site_from_body, i))
        out[0, i], out[1, i], out[2, i] = reach(matrix_at(site_from_body, i), arm_m, shift_m, turn_rad)


@kernel
def _sight(
    start: int,
    stop: int,
    cells: MapCells,
    poses: Poses,
    lever_arm_m: Vec3,
    drift: Timeline,
    site_m: Floats,
    time_s: Floats,
    distance_m: Floats,
    beams: Floats,
    site_from_body: Floats,
) -> None:
    places, coefficients, times_s, table = cells.places, cells.coefficients, poses.time_s, poses.table
    cell, row = -1, -1
    for i in range(start, stop):
        cell = find_cell(places, len(places), column(site_m, i), cell)
        row = find_row(times_s, poses.longest_step_s, time_s[i], row)
        if cell < 0 or row < 0:
            distance_m[i], beams[0, i], beams[1, i], beams[2, i] = np.nan, 0.0, 0.0, 1.0
            for k in range(12):
                site_from_body[i, k] = 0.0
            continue
        knot, share = bracket(drift, time_s[i])
        shift_m, turn_rad = drift_at(drift, knot, share)
        point_m, site_from_ecef = ecef_at(places, coefficients, cell, subtract(column(site_m, i), shift_m))
        step_s = times_s[row + 1] - times_s[row]
        position_m, ecef_from_body = pose_at(table, row, (time_s[i] - times_s[row]) / step_s)
        arm_m = transposed_times(ecef_from_body, subtract(point_m, position_m))
        beam, distance_m[i] = ray_to(arm_m, turn_rad, lever_arm_m)
        beams[0, i], beams[1, i], beams[2, i] = beam
        if not distance_m[i] > 0.0:
            distance_m[i], beams[0, i], beams[1, i], beams[2, i] = np.nan, 0.0, 0.0, 1.0
        later_m, later_from_body = pose_at(table, row, (time_s[i] - times_s[row]) / step_s + 1.0)
        velocity = times(site_from_ecef, subtract(add(later_m, times(later_from_body, arm_m)), point_m))
        for axis in range(3):
            matrix_row = transposed_times(ecef_from_body, site_from_ecef[axis])
            for k in range(3):
                site_from_body[i, 3 * axis + k] = matrix_row[k]
            site_from_body[i, 9 + axis] = velocity[axis] / step_s
