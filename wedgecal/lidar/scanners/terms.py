"""Faults of real hardware, beyond the values of a certificate.

A term is one block of parameters. Each parameter adds to one *channel* of a pulse, in proportion to a basis function of
that pulse. From that alone follow its derivatives, its correction, its undoing, its place in the files and the report,
and its simulation. So a new term is one more entry of `TERMS`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.estimation.parameters import Block, Parameter

_GRID_POWERS = [(degree - y, y) for degree in range(1, 5) for y in range(degree + 1)]  # degree 0 is the misalignment
_GRID_FADE_DEG = 1.0  # beyond what was flown. It lets in the sway of a circle's width from flight to flight
_STRAY_SHARE = 0.001


class Channel(IntEnum):
    """The last three are the same for all pulses, so their basis must be constant."""

    PSI0 = 0  # degrees, added to each wedge's encoder angle
    PSI1 = 1
    RANGE = 2  # metres
    BEND_X = 3  # degrees: the beam leaves the scanner so much further towards the scanner's x and y
    BEND_Y = 4
    ARM_X = 5  # metres, added to the lever arm
    ARM_Y = 6
    DELAY = 7  # seconds: the pose is taken this much before the pulse's time


class Pulses(NamedTuple):
    """What a term may depend on. `beams` are in the scanner frame before any bend, and only bends may use them."""

    range_m: Floats  # as measured
    intensity: Ints  # 0 where it is not known
    psi_rad: Floats | None = None
    beams: Floats | None = None


@dataclass(frozen=True, eq=False)
class Term(Block):
    """`basis` takes the pulses and the settings, and gives a row for each of `channels`: what a unit of it adds.

    The parameters that have a channel come first. Those after them are settings, which `settle` finds from a flight.
    `group` is a further name for `--estimate`. `finding` puts its values into words.
    """

    channels: Sequence[Channel]
    basis: Callable[[Pulses, Floats], Floats]
    title: str
    finding: Callable[[Floats], str]
    group: str | None = None
    settle: Callable[[Pulses], Sequence[float]] | None = None
    needs_wedges: bool = False
    needs_intensity: bool = False
    needs_trajectory: bool = True  # the errors of a track that is fitted to the points would take it up, or mimic it
    widest: float = 10.0  # the most that its prior may widen


def _constant(count: int, pulses: Pulses, settings: Floats) -> Floats:
    return np.ones((count, len(pulses.range_m)))


def _range(pulses: Pulses, settings: Floats) -> Floats:
    return pulses.range_m[None]


def _doublings(pulses: Pulses, settings: Floats) -> Floats:
    return np.log2(np.where(pulses.intensity > 0, pulses.intensity / settings[0], 1.0))[None]


def _usual_intensity(pulses: Pulses) -> Sequence[float]:
    known = pulses.intensity[pulses.intensity > 0]
    return [round(float(np.exp(np.mean(np.log(known, dtype=float))))) if len(known) else 1.0]


def _waves(order: int, pulses: Pulses, settings: Floats) -> Floats:
    assert pulses.psi_rad is not None
    angles_rad = (order * pulses.psi_rad % (2 * np.pi)).astype(np.float32)  # exact enough for so small a term, and fast
    return np.stack([wave(angle_rad) for angle_rad in angles_rad for wave in (np.cos, np.sin)])


def _harmonic(order: int, title: str) -> Term:
    return Term(
        f"harmonic{order}",
        [Parameter(f"wedge{n}.{wave}{order}", "deg", 0.01) for n in (0, 1) for wave in ("cos", "sin")],
        [Channel.PSI0] * 2 + [Channel.PSI1] * 2,
        partial(_waves, order),
        title,
        lambda deg: f"the encoders have a {title} of {np.hypot(*deg[:2]):.3f}° and {np.hypot(*deg[2:]):.3f}°",
        group="harmonics",
        needs_trajectory=False,
        needs_wedges=True,
    )


def _field_deg(beams: Floats | None) -> Floats:
    assert beams is not None
    return np.asarray(2 * np.degrees(np.arctan2(np.hypot(beams[0], beams[1]), beams[2])))


def _grid(pulses: Pulses, settings: Floats) -> Floats:
    """Polynomials over the field of view, which fade to nothing outside the ring that was flown."""
    assert pulses.beams is not None
    (narrowest_deg, widest_deg), field_deg = settings, _field_deg(pulses.beams)
    outside = (np.maximum(narrowest_deg - field_deg, field_deg - widest_deg) / (2 * _GRID_FADE_DEG)).clip(0, 1)
    inside = (1 - outside**2 * (3 - 2 * outside)).astype(np.float32)
    x, y = (pulses.beams[:2] / np.sin(np.radians(widest_deg / 2))).astype(np.float32)
    along, across = [inside], [np.ones_like(y)]
    for _ in range(max(map(sum, _GRID_POWERS))):
        along, across = [*along, along[-1] * x], [*across, across[-1] * y]
    return np.stack([along[i] * across[j] for i, j in _GRID_POWERS] * 2)


def _flown_field_deg(pulses: Pulses) -> Sequence[float]:
    return list(np.quantile(_field_deg(pulses.beams), [_STRAY_SHARE, 1 - _STRAY_SHARE]).round(2) + np.array([0, 0.01]))


# The priors are of the size that used scanners show. They widen where the data ask for more.
TERMS = (
    Term(
        "latency",
        [Parameter("timing.latency", "s", 0.01)],
        [Channel.DELAY],
        partial(_constant, 1),
        "timing offset",
        lambda s: f"the time stamps are {1000 * abs(s[0]):.1f} ms {'late' if s[0] > 0 else 'early'}, a timing offset",
        widest=30,  # beyond a few tenths of a second, the pose no longer follows from the velocity
    ),
    Term(
        "lever_arm",
        [Parameter("lever_arm.forward", "m", 0.1), Parameter("lever_arm.right", "m", 0.1)],
        [Channel.ARM_X, Channel.ARM_Y],
        partial(_constant, 2),
        "lever arm",
        lambda m: (
            f"the scanner sits {100 * abs(m[0]):.0f} cm further {'forward' if m[0] > 0 else 'back'} and "
            f"{100 * abs(m[1]):.0f} cm further {'right' if m[1] > 0 else 'left'} than the lever arm says"
        ),
        widest=30,  # a lever arm that was left out altogether
    ),
    Term(
        "range_scale",
        [Parameter("range.scale", "m/m", 5e-5)],
        [Channel.RANGE],
        _range,
        "range scale",
        lambda share: f"the ranges are {1e6 * abs(share[0]):.0f} ppm too {'short' if share[0] > 0 else 'long'}",
        group="ranging",
        widest=3,  # the whole effect of the air is 280 ppm
    ),
    Term(
        "range_walk",
        [Parameter("range.walk", "m", 0.01), Parameter("range.walk_intensity", "", 0.0)],
        [Channel.RANGE],
        _doublings,
        "range walk",
        lambda m: (
            f"an echo that is twice as bright reads {100 * abs(m[0]):.1f} cm {'shorter' if m[0] > 0 else 'longer'}"
        ),
        group="ranging",
        settle=_usual_intensity,
        needs_intensity=True,
        widest=3,  # more is likelier to be vegetation, which is both higher and of another brightness
    ),
    _harmonic(2, "second harmonic"),
    _harmonic(3, "third harmonic"),
    Term(
        "grid",
        [
            *(Parameter(f"grid.{axis}{i}{j}", "deg", 0.0006) for axis in "xy" for i, j in _GRID_POWERS),
            *(Parameter(f"grid.{name}_fov", "deg", 0.0) for name in ("narrowest", "widest")),
        ],
        [Channel.BEND_X] * len(_GRID_POWERS) + [Channel.BEND_Y] * len(_GRID_POWERS),
        _grid,
        "residual grid",
        lambda _: "the beam is bent unevenly over the field of view, as by an imperfect window",
        settle=_flown_field_deg,
    ),
)
