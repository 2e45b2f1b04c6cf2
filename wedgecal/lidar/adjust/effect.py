"""What a change in the parameters, or their uncertainty, does to the points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wedgecal.core.arrays import Floats
from wedgecal.lidar.adjust.sample import StripSample
from wedgecal.lidar.flight.rays import Rays
from wedgecal.lidar.scanners.gradients import beam_jacobians
from wedgecal.lidar.scanners.parameters import (
    ENCODER_OFFSETS,
    LASERS,
    ON_CERTIFICATE,
    PARAMETERS,
    RANGE_OFFSET,
    estimable,
    own_values,
)
from wedgecal.lidar.scanners.sensor import Sensor
from wedgecal.lidar.scanners.terms import TERMS, Channel

_RAYS_IN_ALL, _FEWEST_RAYS = 4800, 20  # give an RMS to 1%; and let no strip hang on a few


@dataclass(frozen=True, eq=False)
class Effect:
    """The mean of JᵀJ over the points, where J takes the parameters to a point's position."""

    gram: Floats

    def shift_m(self, d_values: Floats) -> float:
        """The 3-D RMS distance that this change moves the points."""
        return float(np.sqrt(max(float(d_values @ self.gram @ d_values), 0)))

    def error_m(self, covariance: Floats) -> float:
        """The 3-D RMS error to expect of the points."""
        return float(np.sqrt(max(np.sum(self.gram * covariance), 0)))


def effect_on(samples: Sequence[StripSample], values: Floats) -> Effect:
    """Strips whose wedge 1 turns about as fast have the same optics, and are taken together."""
    alike: dict[str, list[StripSample]] = {}
    for sample in samples:
        motion = sample.geometry.motion
        alike.setdefault(f"{abs(motion.mode.rps[1]):.3g}" if motion else "", []).append(sample)
    gram, total = np.zeros((len(PARAMETERS), len(PARAMETERS))), sum(each.geometry.strip.count for each in samples)
    count = max(_RAYS_IN_ALL // len(samples), _FEWEST_RAYS)
    for group in alike.values():
        rays = [sample.some_rays(count) for sample in group]
        shares = [each.geometry.strip.count / total / len(own) for each, own in zip(group, rays, strict=True)]
        jacobians = point_jacobians(Rays.join(rays), group[0].sensor(values))
        jacobians *= np.repeat(np.sqrt(shares), list(map(len, rays)))[:, None, None]
        flat = jacobians.reshape(-1, len(PARAMETERS))
        gram += flat.T @ flat
    return Effect(gram)


def movements_m(samples: Sequence[StripSample], before: Floats, after: Floats) -> Floats:
    """Each strip's 3-D RMS movement. Exact, where `Effect.shift_m` holds for small steps only."""
    moved = []
    for sample in samples:
        rays, arm_m = sample.some_rays(), sample.geometry.lever_arm_m
        old, new = (rays.reach_m(sample.sensor(values), arm_m) for values in (before, after))
        moved.append(np.sqrt(np.mean(np.sum((new - old) ** 2, axis=0))))
    return np.array(moved)


def over_all_points(samples: Sequence[StripSample], rms_by_strip: Floats) -> float:
    return float(np.sqrt(np.average(rms_by_strip**2, weights=[sample.geometry.strip.count for sample in samples])))


def point_jacobians(rays: Rays, sensor: Sensor) -> Floats:
    """Derivatives of the points in the body frame, as [point, axis, parameter]."""
    optics, pulses, range_m = sensor.optics, rays.pulses(sensor), rays.range_m[:, None, None]
    beams, axes = rays.beams_body(sensor).T, np.array(optics.body_from_scanner)
    jacobians, by_channel = np.zeros((len(rays), 3, len(PARAMETERS))), np.zeros((len(rays), 3, len(Channel)))
    if rays.has_wedges:
        jacobians[:, :, ON_CERTIFICATE] = range_m * beam_jacobians(optics, rays.aim, rays.fired)
        for laser in range(0 if rays.fired is None else optics.laser_count):
            own, at = rays.fired == laser, LASERS.start + 2 * laser
            jacobians[own, :, at : at + 2] = jacobians[own, :, PARAMETERS.slices["boresight"]]
        by_channel[:, :, [Channel.PSI0, Channel.PSI1]] = jacobians[:, :, list(ENCODER_OFFSETS)]
    else:
        for k, axis in enumerate(([1, 0, 0], optics.imu_phi_axis_body, axes[:, 2])):
            jacobians[:, :, k] = range_m[:, 0] * np.radians(np.cross(np.asarray(axis), beams))
    jacobians[:, :, RANGE_OFFSET] = by_channel[:, :, Channel.RANGE] = beams
    across = axes[:, :2] - beams[:, :, None] * (beams @ axes[:, :2])[:, None]
    by_channel[:, :, [Channel.BEND_X, Channel.BEND_Y]] = range_m * np.radians(across)
    by_channel[:, :, [Channel.ARM_X, Channel.ARM_Y]] = np.eye(3, 2)
    by_channel[:, :, Channel.DELAY] = -np.einsum(
        "nji,jn->ni", rays.site_from_body[:, :9].reshape(-1, 3, 3), rays.velocities_m_s
    )
    for term in TERMS:
        settings = own_values(term, sensor.values)[1]
        if (rays.has_wedges or not term.needs_wedges) and (settings.any() or not term.settle):
            basis = term.basis(pulses, settings).T[:, None]
            jacobians[:, :, estimable(term.name)] = by_channel[:, :, list(term.channels)] * basis
    return jacobians
