"""The shift of one strip's points from one calibration to another.

It is the geometry of `flight.rays`, arranged for speed: points are taken in runs that share a map cell and a step of
the trajectory, so that the compiler can work on several at once, and nothing is stored that only `calibrate` needs.
"""

from dataclasses import dataclass, replace

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel, span
from wedgecal.core.timeline import Timeline, bracket
from wedgecal.core.vectors import Rows, Vec3, add, as_vec3, blend, column, set_column, subtract, times, transposed_times
from wedgecal.geodesy.localmap import LocalMap, MapCells, cell_place, ecef_at, find_cell
from wedgecal.lidar.flight.geometry import StripGeometry
from wedgecal.lidar.flight.rays import drift_at, ray_to, turned
from wedgecal.lidar.points import Points
from wedgecal.lidar.scanners.sensor import Sensor
from wedgecal.trajectory.poses import Poses, find_row, pose_at

# A motion fitted to a partial read has lost count of the turns if it misses more beams than blunders explain, and by
# more than an undeclared calibration bends them.
_MISS_RAD, _MOST_MISSING_SHARE = np.radians(0.05), 0.03
_MOST_DOUBTFUL_SHARE = 0.005  # less, since a blunder in range does not hide its laser


class NeedsFullRead(Exception):
    """A partial read of the files did not show these points' strip or the scanner's design, or not well enough."""


@dataclass(frozen=True, eq=False)
class StripChange:
    geometry: StripGeometry
    old: Sensor
    new: Sensor
    new_drift: Timeline

    @property
    def remounting(self) -> tuple[Floats, float]:
        """The change of the lever arm, and of the latency."""
        return self.new.mounting[0] - self.old.mounting[0], self.new.mounting[1] - self.old.mounting[1]

    def reversed(self) -> "StripChange":
        geometry = replace(self.geometry, drift=self.new_drift).remounted(*self.remounting)
        return StripChange(geometry, self.new, self.old, self.geometry.drift)


def shift_site_m(
    change: StripChange,
    local_map: LocalMap,
    site_m: Floats,
    time_s: Floats,
    intensity: Ints,
    numbers: Ints,
    *,
    verify: bool,
) -> Floats:
    """A difference of two rays, so that whatever else the vendor did stays in the points. NaN where none is found."""
    geometry, old, new, (arm_m, latency_s) = change.geometry, change.old, change.new, change.remounting
    cells, runs = local_map.cells_for(site_m), np.empty((len(time_s), 4), np.int64)
    runs = runs[: _find_runs(cells.places, geometry.poses, site_m, time_s, runs)]
    where = (runs, cells, geometry.poses, geometry.lever_arm_m, geometry.drift, site_m, time_s)
    seen, shift_m = np.empty((4, len(time_s))), np.empty((3, len(time_s)))
    _sight(*where, tuple(seen))
    if geometry.stray_test:
        seen[3, geometry.stray_test.strays(time_s, seen[:3])] = np.nan
    fired = geometry.motion.fired(old.optics, time_s, seen[:3], numbers) if geometry.motion else None
    aim, range_m = old.measured(time_s, seen[3], seen[:3], intensity, geometry.motion, fired)
    beams = old.beams_body(aim, range_m, intensity, fired) if geometry.motion else seen[:3]
    if verify and geometry.motion:
        miss_rad = np.linalg.norm((beams[:, ::16] - seen[:3, ::16]) * np.isfinite(range_m[::16]), axis=0)
        if np.mean(miss_rad > max(_MISS_RAD, 6 * geometry.motion.trust.beam_rad)) > _MOST_MISSING_SHARE:
            raise NeedsFullRead
        some = 16 * np.flatnonzero(np.isfinite(range_m[::16]))
        if geometry.motion.doubtful_share(old.optics, time_s[some], seen[:3, some]) > _MOST_DOUBTFUL_SHARE:
            raise NeedsFullRead
    after = (
        as_vec3(arm_m + geometry.lever_arm_m),
        new.distances_m(range_m, intensity),
        new.beams_body(aim, range_m, intensity, fired),
    )
    _shift(*where, change.new_drift, seen[3], beams, *after, tuple(shift_m))
    if latency_s:
        _delay(runs, cells, geometry.poses, site_m, time_s, latency_s, *after, shift_m)
    return shift_m


def moved(pulses: Points, change: StripChange | None, local_map: LocalMap) -> Points:
    """One strip's pulses, in its continuous time, after the change."""
    if change is None or not pulses:
        return pulses
    shift_m = shift_site_m(
        change,
        local_map,
        local_map.frame.to_site(pulses.xyz),
        pulses.time_s,
        pulses.intensity_or_zero,
        pulses.numbers,
        verify=False,
    )
    return replace(pulses, xyz=pulses.xyz + np.nan_to_num(shift_m) / local_map.frame.metres_per_unit[:, None])


@kernel
def _find_runs(places: Ints, poses: Poses, site_m: Floats, time_s: Floats, runs: Ints) -> int:
    """Rows of start, stop, cell and trajectory row. The cell is −1 where the points cannot be placed."""
    count, cell, row, times_s, i = 0, -1, -1, poses.time_s, 0
    while i < len(time_s):
        start, place = i, cell_place(column(site_m, i))
        cell = find_cell(places, len(places), column(site_m, i), cell)
        row, i = find_row(times_s, poses.longest_step_s, time_s[i], row), i + 1
        first_s, next_s = times_s[row], times_s[row + 1]
        if row >= 0 and next_s - first_s <= poses.longest_step_s:
            for later in span(i, len(time_s)):
                if not first_s <= time_s[later] < next_s or cell_place(column(site_m, later)) != place:
                    break
                i += 1
        runs[count, 0], runs[count, 1], runs[count, 2], runs[count, 3] = start, i, cell if row >= 0 else -1, row
        count += 1
    return count


@inline
def _drift_over(drift: Timeline, start_s: float, end_s: float) -> tuple[Vec3, Vec3, Vec3, Vec3]:
    """The shift and the turn at the start of a step of the trajectory, and how each changes over it."""
    (knot, share), (end_knot, end_share) = bracket(drift, start_s), bracket(drift, end_s)
    shift_m, turn_rad = drift_at(drift, knot, share)
    end_shift_m, end_turn_rad = drift_at(drift, end_knot, end_share)
    return shift_m, subtract(end_shift_m, shift_m), turn_rad, subtract(end_turn_rad, turn_rad)


@kernel
def _sight(
    runs: Ints,
    cells: MapCells,
    poses: Poses,
    lever_arm_m: Vec3,
    drift: Timeline,
    site_m: Floats,
    time_s: Floats,
    out: Rows,
) -> None:
    """`out` takes the body-frame beam and the distance."""
    places, coefficients, times_s, table = cells.places, cells.coefficients, poses.time_s, poses.table
    for run in range(len(runs)):
        start, stop, cell, row = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        if cell < 0:
            for i in span(start, stop):
                out[0][i], out[1][i], out[2][i], out[3][i] = 0.0, 0.0, 1.0, np.nan
            continue
        start_s, per_s = times_s[row], 1.0 / (times_s[row + 1] - times_s[row])
        shift_m, d_shift_m, turn_rad, d_turn_rad = _drift_over(drift, start_s, times_s[row + 1])
        for i in span(start, stop):
            share = (time_s[i] - start_s) * per_s
            place_m = subtract(column(site_m, i), blend(1.0, shift_m, share, d_shift_m))
            position_m, ecef_from_body = pose_at(table, row, share)
            arm_m = transposed_times(
                ecef_from_body, subtract(ecef_at(places, coefficients, cell, place_m)[0], position_m)
            )
            beam, out[3][i] = ray_to(arm_m, blend(1.0, turn_rad, share, d_turn_rad), lever_arm_m)
            set_column(out, i, beam)


@kernel
def _shift(
    runs: Ints,
    cells: MapCells,
    poses: Poses,
    lever_arm_m: Vec3,
    old_drift: Timeline,
    site_m: Floats,
    time_s: Floats,
    new_drift: Timeline,
    distance_m: Floats,
    old_beams: Floats,
    new_lever_arm_m: Vec3,
    new_distance_m: Floats,
    new_beams: Floats,
    out: Rows,
) -> None:
    places, coefficients, times_s, table = cells.places, cells.coefficients, poses.time_s, poses.table
    for run in range(len(runs)):
        start, stop, cell, row = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        if cell < 0:
            for i in span(start, stop):
                set_column(out, i, (np.nan, np.nan, np.nan))
            continue
        start_s, per_s = times_s[row], 1.0 / (times_s[row + 1] - times_s[row])
        old, new = _drift_over(old_drift, start_s, times_s[row + 1]), _drift_over(new_drift, start_s, times_s[row + 1])
        for i in span(start, stop):
            share = (time_s[i] - start_s) * per_s
            old_m = blend(1.0, lever_arm_m, distance_m[i], column(old_beams, i))
            new_m = blend(1.0, new_lever_arm_m, new_distance_m[i], column(new_beams, i))
            old_m = turned(old_m, blend(1.0, old[2], share, old[3]))
            new_m = turned(new_m, blend(1.0, new[2], share, new[3]))
            ecef_m, site_from_ecef = ecef_at(places, coefficients, cell, column(site_m, i))
            wanted_m = times(pose_at(table, row, share)[1], subtract(new_m, old_m))
            turned_m = times(site_from_ecef, wanted_m)
            # The map curves: a turn of 10° at 4000 m would miss by 4 cm without this second step.
            reached_m = subtract(ecef_at(places, coefficients, cell, add(column(site_m, i), turned_m))[0], ecef_m)
            turned_m = add(turned_m, times(site_from_ecef, subtract(wanted_m, reached_m)))
            set_column(out, i, add(turned_m, blend(1.0, subtract(new[0], old[0]), share, subtract(new[1], old[1]))))


@kernel
def _delay(
    runs: Ints,
    cells: MapCells,
    poses: Poses,
    site_m: Floats,
    time_s: Floats,
    latency_s: float,
    lever_arm_m: Vec3,
    distance_m: Floats,
    beams: Floats,
    out: Floats,
) -> None:
    """Adds the way from each pulse's pose to the one before it. Where that is not known, its own step runs on."""
    times_s, table, other = poses.time_s, poses.table, -1
    for run in range(len(runs)):
        start, stop, cell, row = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        for i in range(start, stop if cell >= 0 else start):
            arm_m, earlier_s = blend(1.0, lever_arm_m, distance_m[i], column(beams, i)), time_s[i] - latency_s
            other = find_row(times_s, poses.longest_step_s, earlier_s, other)
            other = row if other < 0 else other
            now_m, now = pose_at(table, row, (time_s[i] - times_s[row]) / (times_s[row + 1] - times_s[row]))
            then_m, then = pose_at(table, other, (earlier_s - times_s[other]) / (times_s[other + 1] - times_s[other]))
            way_m = add(subtract(then_m, now_m), subtract(times(then, arm_m), times(now, arm_m)))
            site_from_ecef = ecef_at(cells.places, cells.coefficients, cell, column(site_m, i))[1]
            out[0, i], out[1, i], out[2, i] = add(column(out, i), times(site_from_ecef, way_m))
