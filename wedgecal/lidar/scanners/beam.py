"""The beam through two wedges, with exact refraction at all four faces, and how it moves as they turn.

Encoder angles are in radians, shape (2, n). Beams are unit vectors in the body frame: forward, right, down.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.jit import inline, kernel, run_blocks, span, sqrt
from wedgecal.core.vectors import (
    Rows,
    Vec3,
    add,
    blend,
    column,
    cross,
    dot,
    scale,
    set_column,
    sincos,
    times,
    transposed_times,
)
from wedgecal.lidar.scanners.optics import Optics, Wedge

RAD_PER_DEG = math.pi / 180


class Face(NamedTuple):
    """One refraction: `leaving = ratio · arriving + bend · normal`."""

    arriving: Vec3
    normal: Vec3
    ratio: float
    bend: float
    bend_per_cos: float  # derivative of `bend` by the cosine of incidence
    leaving: Vec3


class Passage(NamedTuple):
    """The beam's way through one wedge, in the scanner frame."""

    entry: Face
    exit: Face
    sin_psi: float
    cos_psi: float
    sin_angle: float
    cos_angle: float


@inline
def _refract(arriving: Vec3, normal: Vec3, ratio: float) -> Face:
    cos_in = dot(arriving, normal)
    cos_out = sqrt(1.0 - ratio * ratio * (1.0 - cos_in * cos_in))
    bend = cos_out - ratio * cos_in
    return Face(arriving, normal, ratio, bend, -ratio * bend / cos_out, blend(ratio, arriving, bend, normal))


@inline
def scanner_from_rotor(wedge: Wedge, sin: float, cos: float, a: Vec3) -> Vec3:
    return times(wedge.scanner_from_axis, (cos * a[0] - sin * a[1], sin * a[0] + cos * a[1], a[2]))


@inline
def _pass_wedge(wedge: Wedge, index: float, psi_rad: float, arriving: Vec3) -> Passage:
    sin_psi, cos_psi = sincos(psi_rad)
    sin, cos = sincos(psi_rad + wedge.offset_rad + wedge.position_x_rad * cos_psi + wedge.position_y_rad * sin_psi)
    entry = _refract(arriving, scanner_from_rotor(wedge, sin, cos, wedge.entry_normal_rotor), 1.0 / index)
    leaving = _refract(entry.leaving, scanner_from_rotor(wedge, sin, cos, wedge.exit_normal_rotor), index)
    return Passage(entry, leaving, sin_psi, cos_psi, sin, cos)


@inline
def trace(optics: Optics, psi0_rad: float, psi1_rad: float) -> tuple[Vec3, Passage, Passage]:
    """The body-frame beam, and its way through each wedge."""
    return trace_from(optics, optics.laser_scanner, psi0_rad, psi1_rad)


@inline
def trace_from(optics: Optics, laser_scanner: Vec3, psi0_rad: float, psi1_rad: float) -> tuple[Vec3, Passage, Passage]:
    first = _pass_wedge(optics.wedge0, optics.glass_index, psi0_rad, laser_scanner)
    second = _pass_wedge(optics.wedge1, optics.glass_index, psi1_rad, first.exit.leaving)
    return times(optics.body_from_scanner, second.exit.leaving), first, second


@inline
def _push(face: Face, d_arriving: Vec3, spin: Vec3) -> Vec3:
    """Change of the leaving beam when the arriving one changes and the face turns by the vector `spin`."""
    d_normal = cross(spin, face.normal)
    d_bend = face.bend_per_cos * (dot(d_arriving, face.normal) + dot(face.arriving, d_normal))
    return add(blend(face.ratio, d_arriving, face.bend, d_normal), scale(d_bend, face.normal))


@inline
def _spin_per_psi(wedge: Wedge, passage: Passage) -> Vec3:
    rate = 1.0 - wedge.position_x_rad * passage.sin_psi + wedge.position_y_rad * passage.cos_psi
    axes = wedge.scanner_from_axis
    return rate * axes[0][2], rate * axes[1][2], rate * axes[2][2]


@inline
def beam_rates(optics: Optics, first: Passage, second: Passage) -> tuple[Vec3, Vec3]:
    """Derivatives of the body-frame beam by ψ0 and by ψ1, per radian."""
    still = (0.0, 0.0, 0.0)
    spin0, spin1 = _spin_per_psi(optics.wedge0, first), _spin_per_psi(optics.wedge1, second)
    between = _push(first.exit, _push(first.entry, still, spin0), spin0)
    by_psi0 = _push(second.exit, _push(second.entry, between, still), still)
    by_psi1 = _push(second.exit, _push(second.entry, still, spin1), spin1)
    return times(optics.body_from_scanner, by_psi0), times(optics.body_from_scanner, by_psi1)


@kernel
def _beams(start: int, stop: int, optics: Optics, psi_rad: Floats, out: Rows) -> None:
    for i in span(start, stop):
        set_column(out, i, trace(optics, psi_rad[0, i], psi_rad[1, i])[0])


@kernel
def _places(start: int, stop: int, reversed_optics: Optics, psi_rad: Floats, beams: Floats, out: Rows) -> None:
    index = reversed_optics.glass_index
    for i in span(start, stop):
        leaving = transposed_times(reversed_optics.body_from_scanner, column(beams, i))
        between = _pass_wedge(reversed_optics.wedge1, index, psi_rad[1, i], leaving).exit.leaving
        entering = _pass_wedge(reversed_optics.wedge0, index, psi_rad[0, i], between).exit.leaving
        set_column(out, i, entering)


def laser_places(optics: Optics, psi_rad: Floats, beams: Floats) -> Floats:
    """Where body-frame beams entered the wedges, as in `Optics.laser_places`. Refraction can be run backwards."""
    wedge0, wedge1 = (
        wedge._replace(entry_normal_rotor=wedge.exit_normal_rotor, exit_normal_rotor=wedge.entry_normal_rotor)
        for wedge in (optics.wedge0, optics.wedge1)
    )
    out, arrays = np.empty(beams.shape), map(np.ascontiguousarray, (psi_rad, beams))
    run_blocks(_places, beams.shape[1], optics._replace(wedge0=wedge0, wedge1=wedge1), *arrays, tuple(out))
    return np.nan_to_num(out[:2], copy=False, nan=1.0)  # a beam that cannot have entered is far from every laser


def by_laser(function: Callable[..., Floats], optics: Optics, fired: Ints, *columns: Floats) -> Floats:
    """`function` of each laser's optics and of its pulses' columns, put back in the pulses' order on the last axis."""
    groups = [np.flatnonzero(fired == laser) for laser in range(optics.laser_count)]
    parts = [
        function(optics.of_laser(laser), *(values.take(rows, axis=1) for values in columns))
        for laser, rows in enumerate(groups)
    ]
    back = np.empty(len(fired), np.intp)
    back[np.concatenate(groups)] = np.arange(len(fired))
    return np.concatenate(parts, axis=-1).take(back, axis=-1)


def beams_body(optics: Optics, psi_rad: Floats, fired: Ints | None = None) -> Floats:
    """Beams, shape (3, n), of the lasers that `fired` if there are several. NaN where the glass reflects totally."""
    if fired is not None:
        return by_laser(beams_body, optics, fired, psi_rad)
    out = np.empty((3, psi_rad.shape[1]))
    run_blocks(_beams, out.shape[1], optics, np.ascontiguousarray(psi_rad, dtype=float), tuple(out))
    return out
