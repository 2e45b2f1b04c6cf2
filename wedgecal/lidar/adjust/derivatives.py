"""The kernels of `observations`, for a block of one strip's planes.

A plane's points lie all over the strip's arrays. So they are asked for ahead, and all that can be is done at one visit.
"""

from typing import NamedTuple

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel, prefetch, span, unsigned
from wedgecal.core.timeline import Timeline, bracket
from wedgecal.core.vectors import Vec3, add, blend, column, cross, dot, scale, subtract, times, transposed_times
from wedgecal.estimation.observations import Observations
from wedgecal.lidar.flight.rays import drift_at, matrix_at, reach, velocity_at
from wedgecal.lidar.scanners.beam import RAD_PER_DEG
from wedgecal.lidar.scanners.gradients import LANES, load_lane, misalignment_gradient, new_lanes, wedge_gradients
from wedgecal.lidar.scanners.optics import Optics
from wedgecal.lidar.scanners.parameters import CERTIFICATE, ENCODER_OFFSETS, LASERS, RANGE_OFFSET
from wedgecal.lidar.scanners.terms import Channel

_MOST_GRAZING = 0.15  # as a cosine. A flatter ray meets the plane so far off that its derivatives would run away
_AHEAD = 12  # points, which take about as long as the memory does to answer
_CERTIFICATE_SIZE, _RANGE_CHANNEL = len(CERTIFICATE), int(Channel.RANGE)
_BORESIGHT, _FIRST_LASER = CERTIFICATE.slices["boresight"].start, LASERS.start


class Block(NamedTuple):
    """Plane k has the points from `ends[k - 1]` to `ends[k]`, and the row `positions[k]` of the observations."""

    ends: Ints
    positions: Ints
    rows: Ints  # of each point, in its strip
    pulls: Floats  # [point, 3]: the derivatives by its beam
    by_channel: Floats  # [channel, point]; with no columns where no term needs them
    totals: Floats  # [plane, parameter]: the derivatives by the certificate's and the lasers' values

    @classmethod
    def empty(cls, counts: Ints, positions: Ints, *, with_channels: bool) -> "Block":
        ends = np.cumsum(counts)
        by_channel, totals = np.zeros((len(Channel), ends[-1] * with_channels)), np.zeros((len(ends), LASERS.stop))
        return cls(ends, positions, np.empty(ends[-1], np.int32), np.empty((ends[-1], 3)), by_channel, totals)


@inline
def _prefetch_column(vectors: Floats, i: int) -> None:
    for k in range(len(vectors)):
        prefetch(vectors, k * vectors.shape[1] + i)


@kernel
def observe_planes(
    optics: Optics,
    lever_arm_m: Vec3,
    latency_s: float,
    drift: Timeline,
    strip_knot: int,
    pulses: tuple[Floats, Floats, Floats, Floats, Floats],
    members: tuple[int, Ints, Floats, Ints, Ints],
    targets: tuple[Ints, Floats, Floats, Floats],
    out: Observations,
    block: Block,
) -> None:
    """Derivatives must not share the ranges' noise, or least squares bends the weak directions to shrink that noise.

    So they are taken where each ray meets the patch's plane, with weights that centre those places on the patch.
    """
    time_s, range_m, beams, site_from_body, origin_m = pulses
    axis, all_rows, weights, starts, stops = members
    patches, centres_m, normals, sure_normals = targets
    ends, positions, rows, pulls, by_channel, totals = block
    table, by_knot, offsets = out.table, out.by_knot, out.offsets
    for plane in range(len(ends)):
        for j in range(starts[plane], stops[plane]):
            rows[j + ends[plane] - stops[plane]] = all_rows[j]
    met = np.empty((np.max(stops - starts), 3))  # of a plane's points: the way to the patch, the knot and its share
    for plane in range(len(ends)):
        at, patch, count = positions[plane], patches[positions[plane]], stops[plane] - starts[plane]
        centre_m, normal, sure = column(centres_m, patch), column(normals, patch), column(sure_normals, patch)
        first, start = unsigned(ends[plane] - count), unsigned(starts[plane])
        slid_m, residual_m = (0.0, 0.0, 0.0), 0.0
        for k in span(0, count):
            ahead = rows[min(first + k + unsigned(_AHEAD), unsigned(len(rows) - 1))]
            prefetch(time_s, ahead), prefetch(range_m, ahead)
            prefetch(site_from_body, 12 * ahead), prefetch(site_from_body, 12 * ahead + 11)
            _prefetch_column(beams, ahead)
            _prefetch_column(origin_m, ahead)
            i, weight = unsigned(rows[first + k]), weights[start + k, 0]
            matrix, beam = matrix_at(site_from_body, i), column(beams, i)
            knot, share = bracket(drift, time_s[i])
            shift_m, turn_rad = drift_at(drift, knot, share)
            shift_m = blend(1.0, shift_m, -latency_s, velocity_at(site_from_body, i))
            reach_m = reach(matrix, blend(1.0, lever_arm_m, range_m[i], beam), shift_m, turn_rad)
            distance_m = dot(normal, subtract(add(column(origin_m, i), reach_m), centre_m))
            direction = times(matrix, beam)
            to_plane_m = -distance_m / min(dot(normal, direction), -_MOST_GRAZING)
            residual_m, slid_m = residual_m + weight * distance_m, blend(1.0, slid_m, weight * to_plane_m, direction)
            met[k, 0], met[k, 1], met[k, 2] = range_m[i] + to_plane_m, knot, share
        table[at, -1] = residual_m

        slid_u_m, slid_v_m, to_run = slid_m[(axis + 1) % 3], slid_m[(axis + 2) % 3], strip_knot - out.first_knot[at]
        torque, by_range = (0.0, 0.0, 0.0), 0.0
        for k in span(0, count):
            point, i, j = first + k, unsigned(rows[first + k]), start + k
            beam, length_m, knot, share = column(beams, i), met[k, 0], int(met[k, 1]), met[k, 2]
            weight = weights[j, 0] - slid_u_m * weights[j, 1] - slid_v_m * weights[j, 2]
            normal_body = scale(weight, transposed_times(matrix_at(site_from_body, i), sure))
            pulls[point, 0], pulls[point, 1], pulls[point, 2] = pull = scale(length_m, normal_body)
            own_torque, along = cross(beam, pull), dot(normal_body, beam)
            torque, by_range = add(torque, own_torque), by_range + along
            if by_channel.shape[1]:
                across = blend(RAD_PER_DEG, pull, -RAD_PER_DEG * length_m * along, beam)
                bend_x, bend_y, _ = transposed_times(optics.body_from_scanner, across)
                by_delay = -weight * dot(sure, velocity_at(site_from_body, i))
                for c, value in enumerate((along, bend_x, bend_y, normal_body[0], normal_body[1], by_delay)):
                    by_channel[_RANGE_CHANNEL + c, point] = value  # in the order of `Channel`
            by_turn = scale(RAD_PER_DEG, add(own_torque, cross(lever_arm_m, normal_body)))
            row = offsets[at] + min(max(knot + to_run, 0), offsets[at + 1] - offsets[at] - 2)
            for c in range(3):
                by_knot[unsigned(row), c] += (1 - share) * weight * sure[c]
                by_knot[unsigned(row + 1), c] += share * weight * sure[c]
                by_knot[unsigned(row), 3 + c] += (1 - share) * by_turn[c]
                by_knot[unsigned(row + 1), 3 + c] += share * by_turn[c]
        totals[plane, 0], totals[plane, 1], totals[plane, 2] = misalignment_gradient(optics, torque)
        totals[plane, RANGE_OFFSET] = by_range


@kernel
def add_wedges(optics: Optics, psi_rad: Floats, fired: Ints, block: Block) -> None:
    """Carries the derivatives by each point's beam on to the boresight, the wedges and the lasers."""
    ends, _, rows, pulls, by_channel, totals = block
    lanes, plane = new_lanes(), 0
    for first in range(0, len(rows), LANES):
        count = min(LANES, len(rows) - first)
        for lane in range(count):
            point, i = unsigned(first + lane), unsigned(rows[first + lane])
            _prefetch_column(psi_rad, rows[min(first + lane + LANES, len(rows) - 1)])
            laser = optics.lasers_scanner[fired[i]] if len(fired) else optics.laser_scanner
            pull = pulls[point, 0], pulls[point, 1], pulls[point, 2]
            load_lane(lanes, lane, laser, psi_rad[0, i], psi_rad[1, i], pull)
        wedge_gradients(optics, lanes, count)
        for lane in range(count):
            plane += first + lane == ends[plane]
            for k in range(3, _CERTIFICATE_SIZE):
                totals[unsigned(plane), k] += lanes[k * LANES + lane]
            for k in range(2 if len(fired) else 0):  # a laser's own error turns its pulses as the boresight does
                totals[plane, _FIRST_LASER + 2 * fired[rows[first + lane]] + k] += lanes[
                    (_BORESIGHT + k) * LANES + lane
                ]
            for k in range(2 if by_channel.shape[1] else 0):
                by_channel[k, first + lane] = lanes[ENCODER_OFFSETS[k] * LANES + lane]


@kernel
def add_term(block: Block, basis: Floats, channels: Ints, used: Ints, columns: Ints, table: Floats) -> None:
    ends, positions, _, _, by_channel, _ = block
    for k in range(len(used)):
        shape, slope, point = basis[used[k]], by_channel[channels[used[k]]], 0
        for plane in range(len(ends)):
            total = 0.0
            for j in span(point, ends[plane]):
                total += shape[j] * slope[j]
            table[positions[plane], columns[k]], point = total, ends[plane]
