"""How the wedges turned during one strip."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from wedgecal.core.arrays import Bools, Floats, Ints, nmad, wrap_rad
from wedgecal.core.timeline import Timeline, resampled
from wedgecal.lidar.scanners.beam import beams_body, by_laser, laser_places
from wedgecal.lidar.scanners.calibration import ScanMode, Scanner
from wedgecal.lidar.scanners.cone import off_axis_rad, phases_rad, require_beam
from wedgecal.lidar.scanners.inverse import Trust, encoder_angles_rad
from wedgecal.lidar.scanners.lasers import CHANNEL, USER_DATA, LaserFinder, best_finder
from wedgecal.lidar.scanners.optics import Optics, body_from_scanner, make_optics
from wedgecal.lidar.scanners.pattern import Pattern
from wedgecal.lidar.scanners.phase import windows

_STEP_S = 0.25
_STEADIEST_RAD = np.radians(0.005)  # LAS time alone blurs the angles by about this
_LOOSE = Trust(beam_rad=1e-4, mean_rad=0.1, phase_rad=0.1)
_BEND_RAD = np.radians(0.3)  # from knot to knot, of a motor that wanders by 0.5° in 2 s. It bridges gaps in the pulses
_NUDGE_RAD = 1e-6
_FINEST_PLACE_RAD = np.radians(0.01)  # so that the prior still counts where the points are exact


@dataclass(frozen=True, eq=False)
class WedgeMotion:
    """Each wedge turns at `mode.rps` from `lead_rad.first_s`, and is ahead of that by `lead_rad`.

    `finder` is None where there is one laser.
    """

    mode: ScanMode
    lead_rad: Timeline
    trust: Trust
    finder: LaserFinder | None = None

    def expected_rad(self, time_s: Floats) -> Floats:
        return self.lead_rad.at(time_s, 2 * np.pi * np.array(self.mode.rps))

    def places(self, optics: Optics, time_s: Floats, beams: Floats) -> Floats:
        return laser_places(optics, self.expected_rad(time_s), beams)

    def fired(self, optics: Optics, time_s: Floats, beams: Floats, numbers: Ints | None) -> Ints | None:
        """Which laser fired each pulse, if there are several. `numbers` are those of `Points`."""
        if self.finder is None:
            return None
        fired = self.finder.numbered(time_s, numbers)
        rows = np.flatnonzero(fired < 0)
        places = self.places(optics, time_s[rows], beams.take(rows, axis=1))
        fired[rows] = self.finder.nearest(places, optics.laser_places())
        return fired

    def doubtful_share(self, optics: Optics, time_s: Floats, beams: Floats) -> float:
        """Of the pulses, those that the file does not number and that lie far from the laser they are given to."""
        if self.finder is None or self.finder.told_by in (CHANNEL, USER_DATA) or not len(time_s):
            return 0.0
        places, lasers = self.places(optics, time_s, beams), optics.laser_places()
        fired = self.fired(optics, time_s, beams, None)
        assert fired is not None
        return 1 - self.finder.near_share(places, lasers, fired)

    def encoder_angles_rad(self, optics: Optics, time_s: Floats, beams: Floats, fired: Ints | None = None) -> Floats:
        def solve(own: Optics, own_beams: Floats, expected_rad: Floats) -> Floats:
            return encoder_angles_rad(own, own_beams, expected_rad, self.trust)

        columns = beams, self.expected_rad(time_s)
        return solve(optics, *columns) if fired is None else by_laser(solve, optics, fired, *columns)


def fit_motion(
    pattern: Pattern,
    time_s: Floats,
    beams: Floats,
    noise_rad: float,
    values: Floats,
    scanner: Scanner,
    numbers: Ints | None = None,
) -> WedgeMotion:
    """The motion behind body-frame `beams`, which were made with `values` and are rounded by `noise_rad`."""
    motion = _first_guess(pattern, time_s, scanner)
    optics = make_optics(values, scanner, motion.mode.rps[1])
    require_beam(optics, "the calibration that the points were processed with")
    is_flower = pattern.kind == "flower"
    if scanner.lasers:
        motion = _with_lasers(motion, optics, time_s, beams, numbers)
    fired = motion.fired(optics, time_s, beams, numbers)
    for _ in range(3):
        expected_rad = motion.expected_rad(time_s)
        ahead_rad = wrap_rad(motion.encoder_angles_rad(optics, time_s, beams, fired) - expected_rad)
        phase_size_deg = np.degrees(np.abs(wrap_rad(expected_rad[1] - expected_rad[0])))
        clear = _enough((phase_size_deg > 25) & (phase_size_deg < 150) | (not is_flower))
        mean_rad, phase_rad = ahead_rad.mean(axis=0)[clear], (ahead_rad[1] - ahead_rad[0])[clear]
        if motion.finder:  # the motion is settled, and only its scatter is wanted
            break
        knots_s = motion.lead_rad.knots_s
        d_mean = _trend(time_s[clear], mean_rad, knots_s)
        d_phase = _trend(time_s[clear], phase_rad, knots_s) if is_flower else np.median(phase_rad)
        lead_rad = motion.lead_rad.values + np.stack([d_mean - d_phase / 2, d_mean + d_phase / 2], axis=1)
        motion = replace(motion, lead_rad=motion.lead_rad._replace(values=lead_rad))

    mean_sigma, phase_sigma = nmad(mean_rad), nmad(phase_rad)
    if is_flower and (rim := phase_size_deg < 4).sum() > 10:
        # Jitter cannot move the beam in or out at the rim, so a miss there shows that the model itself is off.
        scanner_from_body = body_from_scanner(values).T
        modelled = beams_body(optics, expected_rad[:, rim], None if fired is None else fired[rim])
        miss_rad = off_axis_rad(scanner_from_body @ beams[:, rim]) - off_axis_rad(scanner_from_body @ modelled)
        noise_rad = max(noise_rad, float(1.4826 * np.median(np.abs(miss_rad))))
        blur_rad = 3 * noise_rad / pattern.half_angle_rad
        mean_sigma, phase_sigma = (float(np.sqrt(max(s**2 - blur_rad**2, 0))) for s in (mean_sigma, phase_sigma))
    trust = Trust(float(noise_rad), max(mean_sigma, _STEADIEST_RAD), max(phase_sigma, _STEADIEST_RAD))
    return replace(motion, trust=trust)


def _with_lasers(
    motion: WedgeMotion, optics: Optics, time_s: Floats, beams: Floats, numbers: Ints | None
) -> WedgeMotion:
    """At first the lasers' spread counts as noise: the places are still sharp across their row."""
    lasers = optics.laser_places()
    centre = lasers.mean(axis=1, keepdims=True)
    for _ in range(3):
        motion = _refined(motion, optics, time_s, beams, centre)
    for _ in range(3):
        motion = replace(motion, finder=best_finder(motion.places(optics, time_s, beams), lasers, time_s, numbers))
        motion = _refined(motion, optics, time_s, beams, lasers[:, motion.fired(optics, time_s, beams, numbers)])
    motion = _with_fitted_speeds(motion, time_s)
    return replace(motion, finder=best_finder(motion.places(optics, time_s, beams), lasers, time_s, numbers))


def _with_fitted_speeds(motion: WedgeMotion, time_s: Floats) -> WedgeMotion:
    """The same angles, with the leads' trend moved into the speeds, which alone hold beyond the sampled pulses."""
    lead = motion.lead_rad
    rates_rad_s = np.polyfit(time_s - lead.first_s, lead.at(time_s).T, 1)[0]
    rps0, rps1 = (motion.mode.rps + rates_rad_s / (2 * np.pi)).tolist()
    level = lead._replace(values=lead.values - np.outer(lead.knots_s - lead.first_s, rates_rad_s))
    return replace(motion, mode=replace(motion.mode, rps=(rps0, rps1)), lead_rad=level)


def _refined(motion: WedgeMotion, optics: Optics, time_s: Floats, beams: Floats, wanted: Floats) -> WedgeMotion:
    """One robust Gauss-Newton step of both wedges' leads, towards places that are `wanted` but for a common shift."""
    psi_rad, lead = motion.expected_rad(time_s), motion.lead_rad
    places = laser_places(optics, psi_rad, beams)
    misses = places - wanted - np.median(places - wanted, axis=1, keepdims=True)
    axes = np.linalg.eigh(np.cov(misses.clip(-0.1, 0.1)))[1].T
    whiten = axes / np.array([[max(nmad(row), _FINEST_PLACE_RAD)] for row in axes @ misses])
    misses = whiten @ misses
    weights = 1 / np.sqrt(1 + np.sum(misses**2, axis=0) / 9)  # Cauchy's, at 3 sigma
    rates = [
        whiten @ (laser_places(optics, psi_rad + nudge, beams) - places) / _NUDGE_RAD * weights
        for nudge in _NUDGE_RAD * np.eye(2)[:, :, None]
    ]
    count = len(lead.values)
    steps = (time_s - lead.first_s) / _STEP_S
    knot = np.minimum(steps.astype(np.intp), count - 2)
    # Columns: each knot's two leads, and last the shift.
    shares = (1 - (steps - knot), steps - knot)
    entries = np.stack(
        [rate * share for share in shares for rate in rates] + [k[:, None] * weights for k in whiten.T], -1
    )
    columns = np.hstack([2 * knot[:, None] + np.arange(4), np.full((len(knot), 2), [2 * count, 2 * count + 1])])
    design = sparse.csr_array(
        (entries.ravel(), np.tile(columns.ravel(), 2), np.arange(0, entries.size + 1, 6)),
        (2 * len(knot), 2 * count + 2),
    )
    leads = sparse.eye_array(2 * count, 2 * count + 2, format="csr")
    bends = (leads[4:] - 2 * leads[2:-2] + leads[:-4]) / _BEND_RAD
    normal = design.T @ design + bends.T @ bends + sparse.eye_array(2 * count + 2) / _LOOSE.mean_rad**2
    pull = design.T @ (misses * weights).ravel() + bends.T @ (bends @ np.append(lead.values, (0.0, 0.0)))
    step_rad = spsolve(sparse.csc_array(normal), -pull)[:-2].reshape(-1, 2)
    return replace(motion, lead_rad=lead._replace(values=lead.values + step_rad))


def _first_guess(pattern: Pattern, time_s: Floats, scanner: Scanner) -> WedgeMotion:
    assert pattern.mean_rad is not None
    if pattern.phase_rad is None:
        # Starting a little inside the rim picks the phase between 0° and 180°.
        phase = np.full(len(time_s), max(phases_rad(scanner, np.array([pattern.half_angle_rad]))[0], 0.02))
        phase_rate = 0.0
    else:
        sign = np.sign(pattern.mean_rate_rad_s) * (1 if scanner.faster_wedge else -1)
        phase, phase_rate = sign * pattern.phase_rad, sign * pattern.phase_rate_rad_s
    rates = pattern.mean_rate_rad_s + np.array([-0.5, 0.5]) * phase_rate
    since_s, window = time_s - time_s[0], windows(time_s)
    lead = np.stack([pattern.mean_rad - phase / 2, pattern.mean_rad + phase / 2]) - rates[:, None] * since_s
    count = np.bincount(window)
    means = np.stack([np.bincount(window, row) / count for row in lead])
    means = np.unwrap(means, axis=1)
    at_s = np.concatenate([[0.0], np.bincount(window, since_s) / count])
    timeline = resampled(at_s, np.vstack([means.T[:1], means.T]), _STEP_S)._replace(first_s=float(time_s[0]))
    rps0, rps1 = (rates / (2 * np.pi)).tolist()
    return WedgeMotion(ScanMode(pattern.kind, pattern.fov_deg, (rps0, rps1)), timeline, _LOOSE)


def _trend(time_s: Floats, angle_rad: Floats, at_s: Floats) -> Floats:
    """The mean in each window, with strays held near the rest."""
    centre, limit = np.median(angle_rad), 4 * nmad(angle_rad) + 1e-9
    window = windows(time_s)
    count = np.bincount(window)
    means = np.bincount(window, np.clip(angle_rad, centre - limit, centre + limit)) / count
    return np.interp(at_s - time_s[0], np.bincount(window, time_s - time_s[0]) / count, means)


def _enough(chosen: Bools) -> Bools:
    return chosen if chosen.sum() >= 20 else np.ones_like(chosen)
