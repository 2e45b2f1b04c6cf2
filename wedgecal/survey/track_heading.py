"""Which way the aircraft's nose points: the turn about the cone's axis from the cone's frame to the body frame.

The points' places show only the sum of heading and motor angle. The two are parted by Gaussian-process regression on
the course, which differs from the heading by the crab, on the azimuths at which the scan direction flag flips, and on
the scan angles. What a file's fields mean, and whether its motor is steady, is chosen by marginal likelihood.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from wedgecal.arrays import Bools, Floats, Ints, wrap_rad
from wedgecal.survey.track_cone import PITCH, ROLL, SLOPE, SPIN, Cone, in_cone_frame

_CRAB_RAD = np.radians(6.0)  # one sigma of its mean
_LARGEST_CRAB_RAD = np.radians(35.0)
_CRAB_SWAYS_RAD = np.radians([0.5, 2.0, 8.0])
_WANDERS_RAD = np.radians([0.02, 0.2, 1.0, 5.0])
_OFFSET_RAD = np.radians(0.1)  # flags and scan angles may have been set under another calibration
_MOST_BINS = 40


class Sighting(NamedTuple):
    """One measurement of the turn."""

    time_s: float
    turn_rad: float
    spin_rad: float  # the cone's departure from a steady spin at that moment
    sigma_rad: float
    per_roll: float  # how far an error in the cone's tilt would move it
    per_pitch: float


def nose_rad(
    cone: Cone, time_s: Floats, ned_m: Floats, fore: Bools, scan_rad: Floats | None, tilt_sigma_rad: float, at_s: Floats
) -> tuple[Floats, float]:
    """The turn at the times `at_s`, and its standard error over the pulses."""
    bin_s = max(1.0, float(time_s[-1] - time_s[0]) / _MOST_BINS)
    bins = np.split(np.arange(len(time_s)), np.flatnonzero(np.diff((time_s - time_s[0]) // bin_s)) + 1)
    state, spin_rad = cone.state(time_s), cone.knots.evaluate(cone.splines[SPIN], time_s)
    courses = _courses(cone, np.array([time_s[rows].mean() for rows in bins]))
    flips = _flips(bins, time_s, state[SPIN], spin_rad, fore, float(cone.constants[SLOPE]))
    readings = [] if scan_rad is None else _scan_readings(bins, time_s, ned_m, state, spin_rad, scan_rad)
    table = np.array([courses + flips + reading for reading in readings or [[]]])  # (readings, sightings, fields)
    seen_s, _, seen_spin_rad, sigma_rad, per_roll, per_pitch = table[0].T
    count, span_s = len(courses), float(time_s[-1] - time_s[0]) + 1

    noise = np.diag(sigma_rad**2)
    noise += (_OFFSET_RAD**2 + tilt_sigma_rad**2) * (np.outer(per_roll, per_roll) + np.outer(per_pitch, per_pitch))
    noise[:count, :count] += _CRAB_RAD**2
    noise[count:, count:] += _OFFSET_RAD**2
    near = _correlation(seen_s, seen_s, 3 * bin_s)
    choices = []
    for (rank, wander_rad), sway_rad in product(enumerate(_WANDERS_RAD), _CRAB_SWAYS_RAD):
        covariance = 1 + np.outer(seen_s, seen_s) / span_s**2 + wander_rad**2 * near + noise
        covariance[:count, :count] += sway_rad**2 * near[:count, :count]
        factor = cho_factor(covariance)
        # The spin's departures are either the aircraft's yaw (1), or the motor's own under a steadied mount (0).
        for turn_rad, yaw_share in product(table[:, :, 1], (1, 0)):
            rest_rad = turn_rad - yaw_share * seen_spin_rad
            pull = cho_solve(factor, rest_rad)
            cost = rest_rad @ pull / 2 + np.log(np.diag(factor[0])).sum() + rank
            choices.append((cost, wander_rad, yaw_share, factor, pull))
    _, wander_rad, yaw_share, factor, pull = min(choices, key=lambda choice: choice[0])

    def prior(a_s: Floats, b_s: Floats) -> Floats:
        return 1 + np.outer(a_s, b_s) / span_s**2 + wander_rad**2 * _correlation(a_s, b_s, 3 * bin_s)

    probes_s = np.quantile(time_s, np.linspace(0.02, 0.98, 16), method="nearest")
    cross = prior(probes_s, seen_s)
    variance = np.diag(prior(probes_s, probes_s) - cross @ cho_solve(factor, cross.T))
    coarse_s = np.linspace(at_s[0], at_s[-1], 10 * _MOST_BINS)
    turn_rad = np.interp(at_s, coarse_s, prior(coarse_s, seen_s) @ pull)
    return turn_rad + yaw_share * cone.knots.evaluate(cone.splines[SPIN], at_s), float(np.sqrt(np.abs(variance).mean()))


def _correlation(a_s: Floats, b_s: Floats, time_s: float) -> Floats:
    lag = np.abs(a_s[:, None] - b_s) / time_s
    return (1 + lag) * np.exp(-lag)


def _courses(cone: Cone, time_s: Floats) -> list[Sighting]:
    north, east, _ = cone.velocity_m_s(time_s)
    turn_rad = wrap_rad(np.arctan2(east, north) - cone.knots.evaluate(cone.course_rad, time_s))
    sigma_rad = np.minimum(0.3 / (np.hypot(north, east) + 1e-9), np.pi)  # a hovering aircraft has no course
    spin_rad = cone.knots.evaluate(cone.splines[SPIN], time_s)
    return [Sighting(*row, 0.0, 0.0) for row in zip(time_s, turn_rad, spin_rad, sigma_rad, strict=True)]


def _flips(
    bins: list[Ints], time_s: Floats, azimuth_rad: Floats, spin_rad: Floats, fore: Bools, slope: float
) -> list[Sighting]:
    """A sighting for each bin and side (+1 is right) that shows the flag flipping cleanly, near enough abeam."""
    found = []
    for rows, side in product(bins, (1, -1)):
        abeam_rad = wrap_rad(azimuth_rad[rows] - side * np.pi / 2)
        near = np.abs(abeam_rad) < _LARGEST_CRAB_RAD
        # Less the spin, the flip stays at one angle while the aircraft yaws.
        angle_rad = (abeam_rad - spin_rad[rows])[near]
        order = np.argsort(angle_rad)
        angle_rad, rows = angle_rad[order], rows[near][order]
        beyond = fore[rows] == (side < 0)
        wrong = np.concatenate([[0], np.cumsum(np.where(beyond, 1, -1))]) + np.sum(~beyond)
        split = int(np.argmin(wrong))
        if min(split, len(rows) - split) < 2 + 5 * wrong[split]:
            continue
        flank, reach = slice(split - 1, split + 1), int(wrong[split])
        sigma_rad = np.hypot((angle_rad[split + reach] - angle_rad[split - 1 - reach]) / 3, _OFFSET_RAD)
        spin = spin_rad[rows[flank]].mean()
        found.append(
            Sighting(time_s[rows[flank]].mean(), angle_rad[flank].mean() + spin, spin, sigma_rad, 0, side / slope)
        )
    return found


def _scan_readings(
    bins: list[Ints], time_s: Floats, ned_m: Floats, state: Floats, spin_rad: Floats, scan_rad: Floats
) -> list[list[Sighting]]:
    """Sightings fore and aft in each bin, for each plausible meaning of the scan angle field.

    It may or may not include the roll, and whole degrees may be rounded or cut towards zero.
    """
    x, y, z = in_cone_frame(state, ned_m - state[:3])
    halves = (rows[sign * np.cos(state[SPIN, rows]) > 0.2] for rows, sign in product(bins, (1, -1)))
    parts = [rows for rows in halves if len(rows) >= 20]
    if not parts:
        return []
    rows, group = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    x, y, roll_rad, pitch_rad, counts = (
        (x / z)[rows],
        (y / z)[rows],
        state[ROLL, rows],
        state[PITCH, rows],
        np.bincount(group),
    )
    whole = np.allclose(np.degrees(scan_rad), np.rint(np.degrees(scan_rad)), atol=0.01)
    readings = []
    for rolled, cut_rad in product((0, 1), np.radians([0, 0.5] if whole else [0])):
        stated_rad, turn_rad = scan_rad[rows] + cut_rad * np.sign(scan_rad[rows]), np.zeros(len(parts))
        for _ in range(3):
            sin, cos = np.sin(turn_rad)[group], np.cos(turn_rad)[group]
            right = y * cos - x * sin
            misfit_rad = stated_rad - np.arctan(right) + rolled * (roll_rad * cos + pitch_rad * sin)
            by_turn = -(x * cos + y * sin) / (1 + right**2)
            strength = np.bincount(group, by_turn**2)
            turn_rad += np.bincount(group, by_turn * np.clip(misfit_rad, -0.2, 0.2)) / strength
        scatter_rad = np.sqrt(np.bincount(group, misfit_rad**2) / counts)
        if np.median(scatter_rad) > np.radians(0.7) or not np.abs(turn_rad).max() < _LARGEST_CRAB_RAD:
            continue
        per_roll = np.bincount(group, by_turn) / strength
        # Whole degrees do not average out over a short arc.
        sigma_rad = np.hypot(scatter_rad / np.sqrt(strength), np.radians(0.1 if whole else 0.02) * per_roll)
        when_s, spin = (np.bincount(group, by_turn**2 * values[rows]) / strength for values in (time_s, spin_rad))
        readings.append([Sighting(*row, 0.0) for row in zip(when_s, turn_rad, spin, sigma_rad, per_roll, strict=True)])
    return readings
