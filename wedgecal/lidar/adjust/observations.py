"""Each scan plane's distance from its tie patch, and the derivatives of that distance."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from wedgecal.core.arrays import Bools, Floats, Ints
from wedgecal.core.jit import map_evenly, map_threads
from wedgecal.core.timeline import Timeline
from wedgecal.core.vectors import (
    as_vec3,
)
from wedgecal.estimation.observations import Observations
from wedgecal.estimation.step import State
from wedgecal.lidar.adjust.derivatives import Block, add_term, add_wedges, observe_planes
from wedgecal.lidar.adjust.patches import Part, TiePatches
from wedgecal.lidar.adjust.planes import UP
from wedgecal.lidar.adjust.sample import StripSample
from wedgecal.lidar.scanners.parameters import (
    HEIGHT_OFFSET,
    LASERS,
    NEEDS_WEDGES,
    own_values,
    terms_among,
)
from wedgecal.lidar.scanners.terms import Pulses, Term

_PLANES_AT_ONCE = 1024


def observe(
    samples: Sequence[StripSample], patches: TiePatches, state: State, wanted: Bools, probe: Term | None = None
) -> Observations:
    """With derivatives by the `wanted` parameters, and after them by those of a `probe`, which is in no calibration.

    The local unknown is the patch's place along its normal.
    """
    parameters, (first_knot, counts) = np.flatnonzero(wanted), patches.knot_runs(state.knots)
    terms = [
        (term, own_values(term, state.values)[1], used, columns) for term, used, columns in terms_among(parameters)
    ]
    if probe:
        own = np.arange(len(probe.channels))
        terms, parameters = (
            [*terms, (probe, np.empty(0), own, len(parameters) + own)],
            np.append(parameters, len(wanted) + own),
        )
    offsets = np.concatenate([[0], np.cumsum(counts)])
    table, by_knot = np.zeros((len(counts), len(parameters) + 1)), np.zeros((offsets[-1], 6))
    out = Observations(parameters, table, patches.patch, -np.ones((len(counts), 1)), first_knot, offsets, by_knot)
    drifts, parts = state.drifts, {strip: list(own) for strip, own in groupby(patches.parts, lambda part: part.strip)}
    map_evenly(lambda k: _observe_strip(samples[k], parts[k], patches, state, drifts[k], terms, out), list(parts))
    # Raising all strips changes nothing between them, so only the planes at the control need feel it.
    upward = (patches.normal[UP] * (patches.control >= 0))[patches.patch]
    table[:, -1] += upward * state.values[HEIGHT_OFFSET]
    table[:, np.flatnonzero(parameters == HEIGHT_OFFSET)] = upward[:, None]
    return out


def _observe_strip(
    sample: StripSample,
    parts: list[Part],
    patches: TiePatches,
    state: State,
    drift: Timeline,
    terms: Sequence[tuple[Term, Floats, Ints, Ints]],
    out: Observations,
) -> None:
    """`terms` has each term's settings, which of its parameters are wanted, and their columns."""
    sensor, rays = sample.sensor(state.values), sample.rays
    (arm_m, latency_s), beams = sensor.mounting, rays.beams_body(sensor)
    first_knot, lever_arm_m = int(state.knots.starts[parts[0].strip]), as_vec3(arm_m + sample.geometry.lever_arm_m)
    scanner = (sensor.optics, lever_arm_m, latency_s, drift, first_knot)
    by_wedges = rays.has_wedges and bool(terms or NEEDS_WEDGES[out.parameters].any())
    fired = np.empty(0, np.int8) if rays.fired is None else rays.fired
    distance_m = sensor.distances_m(rays.range_m, rays.intensity)
    pulses = (rays.time_s, distance_m, beams, rays.site_from_body, sample.origin_site_m)
    targets = (patches.patch, patches.centre_m, patches.normal, patches.sure_normal)

    own_columns = np.flatnonzero(out.parameters < LASERS.stop)

    def observe_block(task: tuple[Part, slice]) -> None:
        planes, positions = task[0].planes, task[0].positions[task[1]]
        starts, stops = planes.starts[task[1]], planes.stops[task[1]]
        block = Block.empty(stops - starts, positions, with_channels=bool(terms))
        observe_planes(*scanner, pulses, (planes.axis, planes.rows, planes.weights, starts, stops), targets, out, block)
        if by_wedges:
            add_wedges(sensor.optics, rays.aim, fired, block)
        out.table[positions[:, None], own_columns] = block.totals[:, out.parameters[own_columns]]
        if terms:
            rows = block.rows
            in_scanner = np.array(sensor.optics.body_from_scanner).T @ beams.take(rows, axis=1)
            own = Pulses(rays.range_m[rows], rays.intensity[rows], rays.aim.take(rows, axis=1), in_scanner)
            for term, settings, used, columns in terms:
                basis = term.basis(own, settings).astype(np.float32, copy=False)
                add_term(block, basis, np.array(term.channels), used, columns, out.table)

    blocks = [
        (part, slice(k, k + _PLANES_AT_ONCE)) for part in parts for k in range(0, len(part.positions), _PLANES_AT_ONCE)
    ]
    map_threads(observe_block, blocks)
