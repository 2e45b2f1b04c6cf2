"""A scanner under one calibration: from what it measured to where its beam went, and back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wedgecal.core.arrays import Floats, Ints
from wedgecal.lidar.scanners.beam import beams_body
from wedgecal.lidar.scanners.motion import WedgeMotion
from wedgecal.lidar.scanners.optics import Optics
from wedgecal.lidar.scanners.parameters import own_values
from wedgecal.lidar.scanners.terms import TERMS, Channel, Pulses

_ENCODERS, _BENDS = (Channel.PSI0, Channel.PSI1), (Channel.BEND_X, Channel.BEND_Y)
_UNDO_STEPS = 2  # a term changes by under a hundredth of what it moves the pulse, so each step gains two digits


@dataclass(frozen=True, eq=False)
class Sensor:
    """An *aim* is (2, n) encoder angles in radians or, with no wedge model, (3, n) beams in the scanner frame."""

    optics: Optics
    values: Floats

    @cached_property
    def mounting(self) -> tuple[Floats, float]:
        return mounting(self.values)

    @property
    def needs_intensity(self) -> bool:
        return any(term.needs_intensity and own_values(term, self.values)[0].any() for term in TERMS)

    def beams_body(self, aim: Floats, range_m: Floats, intensity: Ints, fired: Ints | None = None) -> Floats:
        """`fired` is each pulse's laser, where there are several."""
        pulses, axes = (
            Pulses(range_m, intensity, aim if len(aim) == 2 else None),
            np.array(self.optics.body_from_scanner),
        )
        if pulses.psi_rad is None:
            beams = axes @ aim
        else:
            ahead_deg = _added(self.values, _ENCODERS, pulses)
            beams = beams_body(self.optics, aim if ahead_deg is None else aim + np.radians(ahead_deg), fired)
        if not _acts_on(self.values, _BENDS):
            return beams
        return np.asarray(axes @ self._bent(beams := axes.T @ beams, pulses._replace(beams=beams), 1))

    def distances_m(self, range_m: Floats, intensity: Ints) -> Floats:
        farther_m = _added(self.values, [Channel.RANGE], Pulses(range_m, intensity))
        return range_m + (
            self.optics.range_offset_m if farther_m is None else self.optics.range_offset_m + farther_m[0]
        )

    def measured(
        self,
        time_s: Floats,
        distance_m: Floats,
        beams: Floats,
        intensity: Ints,
        motion: WedgeMotion | None,
        fired: Ints | None = None,
    ) -> tuple[Floats, Floats]:
        """The aims and the ranges that give these body-frame beams and distances."""
        range_m, axes = distance_m - self.optics.range_offset_m, np.array(self.optics.body_from_scanner)
        for _ in range(_UNDO_STEPS * _acts_on(self.values, [Channel.RANGE])):
            range_m = range_m + distance_m - self.distances_m(range_m, intensity)
        pulses = Pulses(range_m, intensity)
        if _acts_on(self.values, _BENDS):
            straight = seen = axes.T @ beams
            for _ in range(_UNDO_STEPS):
                straight = self._bent(seen, pulses._replace(beams=straight), -1)
            beams = axes @ straight
        if motion is None:
            return axes.T @ beams, range_m
        psi_rad = turned_rad = motion.encoder_angles_rad(self.optics, time_s, beams, fired)
        for _ in range(_UNDO_STEPS):
            if (ahead_deg := _added(self.values, _ENCODERS, pulses._replace(psi_rad=psi_rad))) is not None:
                psi_rad = turned_rad - np.radians(ahead_deg)
        return psi_rad, range_m

    def _bent(self, beams: Floats, pulses: Pulses, sign: int) -> Floats:
        bend_deg = _added(self.values, _BENDS, pulses)
        assert bend_deg is not None
        bent = np.vstack([beams[:2] + sign * np.radians(bend_deg), beams[2:]])
        return np.asarray(bent / np.sqrt(np.einsum("an,an->n", bent, bent)))


def mounting(values: Floats) -> tuple[Floats, float]:
    """What the terms add to the lever arm in metres, and the latency in seconds."""
    added = _added(values, (Channel.ARM_X, Channel.ARM_Y, Channel.DELAY), Pulses(np.zeros(1), np.zeros(1, int)))
    forward_m, right_m, latency_s = np.zeros(3) if added is None else added[:, 0]
    return np.array([forward_m, right_m, 0.0]), float(latency_s)


def _acts_on(values: Floats, channels: Sequence[Channel]) -> bool:
    return any(own_values(term, values)[0].any() for term in TERMS if set(channels) & set(term.channels))


def _added(values: Floats, channels: Sequence[Channel], pulses: Pulses) -> Floats | None:
    """A row for each channel. None if no term acts on them, which spares a sound scanner the work."""
    total = None
    for term in TERMS:
        sizes, settings = own_values(term, values)
        if set(channels) & set(term.channels) and sizes.any():
            basis = term.basis(pulses, settings)
            added = (np.equal.outer(channels, term.channels) * sizes).astype(basis.dtype) @ basis
            total = added.astype(float) if total is None else total + added
    return total
