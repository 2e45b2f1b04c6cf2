"""The derivatives of the beam by the values of a certificate, found backwards along its way through the wedges."""

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel, run_blocks, sqrt
from wedgecal.core.vectors import Vec3, add, blend, column, cross, dot, scale, transposed_times
from wedgecal.lidar.scanners.beam import (
    RAD_PER_DEG,
    Face,
    Passage,
    beams_body,
    by_laser,
    scanner_from_rotor,
    trace_from,
)
from wedgecal.lidar.scanners.optics import Optics, Wedge
from wedgecal.lidar.scanners.parameters import CERTIFICATE

_BORESIGHT, _WEDGE0, _WEDGE1 = (CERTIFICATE.slices[name].start for name in ("boresight", "wedge0", "wedge1"))
_MOUNT_PITCH, _SPEED_PITCH = CERTIFICATE.index("wedge1.mount_pitch"), CERTIFICATE.index("wedge1.speed_pitch")
LANES = 72  # so that all rows fit the first cache, and do not compete for the same lines of it
_PSI_ROW = len(CERTIFICATE)
_LASER_ROW, _PULL_ROW, _LANE_ROWS = _PSI_ROW + 2, _PSI_ROW + 5, _PSI_ROW + 8


@inline
def _pull(face: Face, pull_leaving: Vec3) -> tuple[Vec3, Vec3]:
    """From a gradient by the leaving beam: the gradient by the arriving beam, and that by a turn of the face."""
    pull_cos = face.bend_per_cos * dot(pull_leaving, face.normal)
    pull_normal = blend(face.bend, pull_leaving, pull_cos, face.arriving)
    return blend(face.ratio, pull_leaving, pull_cos, face.normal), cross(face.normal, pull_normal)


@inline
def _pull_wedge(wedge: Wedge, passage: Passage, pull_leaving: Vec3, out: Floats, at: int) -> Vec3:
    """Every wedge parameter turns its faces about some axis, so each derivative is that axis · the torque."""
    pull_inside, torque_exit = _pull(passage.exit, pull_leaving)
    pull_arriving, torque_entry = _pull(passage.entry, pull_inside)
    torque = add(torque_entry, torque_exit)
    sin, cos, axes = passage.sin_angle, passage.cos_angle, wedge.scanner_from_axis
    pitch_axis = scanner_from_rotor(wedge, sin, cos, wedge.mount_pitch_axis_rotor)
    torque_axis = transposed_times(axes, torque)
    out[at] = dot(pitch_axis, blend(wedge.entry_slant, torque_entry, wedge.exit_slant, torque_exit))
    out[at + LANES] = torque_axis[2]
    out[at + 2 * LANES] = torque_axis[2] * passage.cos_psi
    out[at + 3 * LANES] = torque_axis[2] * passage.sin_psi
    out[at + 4 * LANES] = cos * torque_axis[0] + sin * torque_axis[1]
    out[at + 5 * LANES] = dot(pitch_axis, torque)
    out[at + 6 * LANES] = torque[0]
    out[at + 7 * LANES] = torque_axis[1]
    return pull_arriving


@inline
def misalignment_gradient(optics: Optics, torque_body: Vec3) -> Vec3:
    """The derivatives of `pull · beam` by the three IMU angles, per degree, from `beam × pull`."""
    axes = optics.body_from_scanner
    by_kappa = dot((axes[0][2], axes[1][2], axes[2][2]), torque_body)
    return scale(RAD_PER_DEG, (torque_body[0], dot(optics.imu_phi_axis_body, torque_body), by_kappa))


@inline
def new_lanes() -> Floats:
    """Room for `LANES` pulses: a row for each value of a certificate, and the rows that `load_lane` fills.

    It is flat, with rows a fixed way apart. Only so does the compiler see that a loop can run on several at once.
    """
    return np.zeros(_LANE_ROWS * LANES)


@inline
def load_lane(lanes: Floats, lane: int, laser_scanner: Vec3, psi0_rad: float, psi1_rad: float, pull_body: Vec3) -> None:
    lanes[_PSI_ROW * LANES + lane], lanes[(_PSI_ROW + 1) * LANES + lane] = psi0_rad, psi1_rad
    for k in range(3):
        lanes[(_LASER_ROW + k) * LANES + lane], lanes[(_PULL_ROW + k) * LANES + lane] = laser_scanner[k], pull_body[k]


@inline
def _lane_vector(lanes: Floats, row: int, lane: int) -> Vec3:
    return lanes[row * LANES + lane], lanes[(row + 1) * LANES + lane], lanes[(row + 2) * LANES + lane]


@inline
def wedge_gradients(optics: Optics, lanes: Floats, count: int) -> None:
    """The derivatives of each lane's `pull_body · beam` by the boresight and wedge parameters, in their own units."""
    for lane in range(count):
        laser, psi_rad = _lane_vector(lanes, _LASER_ROW, lane), _lane_vector(lanes, _PSI_ROW, lane)
        _, first, second = trace_from(optics, laser, psi_rad[0], psi_rad[1])
        pull = transposed_times(optics.body_from_scanner, scale(RAD_PER_DEG, _lane_vector(lanes, _PULL_ROW, lane)))
        pull = _pull_wedge(optics.wedge1, second, pull, lanes, _WEDGE1 * LANES + lane)
        torque = cross(laser, _pull_wedge(optics.wedge0, first, pull, lanes, _WEDGE0 * LANES + lane))
        by_phi = (laser[2] * torque[1] - laser[1] * torque[2]) / sqrt(1.0 - laser[0] * laser[0])
        lanes[_BORESIGHT * LANES + lane], lanes[(_BORESIGHT + 1) * LANES + lane] = torque[0], by_phi
        lanes[_SPEED_PITCH * LANES + lane] = lanes[_MOUNT_PITCH * LANES + lane] * optics.rps1_squared


@kernel
def _jacobians(start: int, stop: int, optics: Optics, psi_rad: Floats, beams: Floats, out: Floats) -> None:
    lanes = new_lanes()
    for first in range(start, stop, LANES):
        count = min(LANES, stop - first)
        for axis in range(3):
            pull = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
            for lane in range(count):
                load_lane(lanes, lane, optics.laser_scanner, psi_rad[0, first + lane], psi_rad[1, first + lane], pull)
            wedge_gradients(optics, lanes, count)
            for lane in range(count):
                by_mount = misalignment_gradient(optics, cross(column(beams, first + lane), pull))
                for k in range(_PSI_ROW):
                    out[first + lane, axis, k] = by_mount[k] if k < 3 else lanes[k * LANES + lane]


def beam_jacobians(optics: Optics, psi_rad: Floats, fired: Ints | None = None) -> Floats:
    """Derivatives of the beams by the certificate's values, as [pulse, axis, value]. The range offset's are zero."""
    if fired is not None:
        return by_laser(lambda own, psi: beam_jacobians(own, psi).T, optics, fired, psi_rad).T
    out = np.zeros((psi_rad.shape[1], 3, len(CERTIFICATE)))
    run_blocks(
        _jacobians, len(out), optics, np.ascontiguousarray(psi_rad, dtype=float), beams_body(optics, psi_rad), out
    )
    return out
