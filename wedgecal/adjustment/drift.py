"""How wrong the trajectory may be: a Gauss-Markov prior on its corrections, sized from the data.

The *level* of an error is how large it is, and its *wander* how fast it changes. Both are estimated, for four groups
(horizontal position, height, roll and pitch, heading), by maximising the marginal likelihood with MacKay's update.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from wedgecal.adjustment.knots import Knots
from wedgecal.adjustment.posterior import Posterior
from wedgecal.arrays import Bools, Floats

# A survey aircraft's GNSS/IMU. It sets the proportions, and the size only where the data say nothing.
SURVEY_GRADE = np.array([0.015, 0.015, 0.02, 0.003, 0.003, 0.006])
_USUAL_MEMORY_S, _MEMORY_LIMITS_S = 80.0, (10.0, 3000.0)
_GROUP = np.array([0, 0, 1, 2, 2, 3])
LEVEL, WANDER = 0, 1
_SCALE_LIMITS = (0.02, 2000.0)
_PULL = 4.0  # how many observations' worth each estimate leans on the ones around it
_PROBES = 32
_ODD_RATIO, _ODD_CHANCE = 3.5, 1e-5


@dataclass(frozen=True, eq=False)
class DriftPrior:
    """Sigmas are `base` [strip, 6] times `scale` [strip, LEVEL or WANDER, group]. `odd` marks a strip's own scale."""

    base: Floats
    stated: bool
    scale: Floats
    odd: Bools
    usual: Floats  # [LEVEL or WANDER, group]: what the data say of the strips that are not odd

    @classmethod
    def initial(cls, strips: int, stated: Floats | None) -> Self:
        base = np.tile(SURVEY_GRADE, (strips, 1)) if stated is None else stated
        scale = np.full((strips, 2, 4), 3.0 if stated is None else 1.0)
        return cls(base, stated is not None, scale, np.zeros(scale.shape, bool), scale[0])

    @property
    def level(self) -> Floats:
        return np.asarray(self.base * self.scale[:, LEVEL, _GROUP])

    @property
    def usual_level(self) -> Floats:
        """The level that each strip would have if it were not odd."""
        return np.asarray(self.base * _believed(self.usual[LEVEL], self.stated)[_GROUP])

    def whitening(self, knots: Knots) -> sparse.csr_array:
        strip, first = knots.strip, _first_knots(knots)[:, None]
        rate = self.base * self.scale[:, WANDER, _GROUP] * np.sqrt(2 / _USUAL_MEMORY_S)
        memory_s = np.clip(2 * (self.level / rate) ** 2, *_MEMORY_LIMITS_S)
        kept = np.exp(-knots.step_s[:, None] / memory_s)
        sigma = np.where(first, self.level[strip], (rate * np.sqrt(memory_s / 2 * (1 - kept**2)))[strip])
        diagonals = [1 / sigma.ravel(), (-kept[strip] * ~first / sigma).ravel()[6:]]
        return sparse.csr_array(sparse.diags_array(diagonals, offsets=[0, -6]))

    def refitted(self, knots: Knots, correction: Floats, posterior: Posterior) -> Self:
        """Closer to the data. `correction` and `posterior` were found under this prior."""
        whitening = self.whitening(knots)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (whitening.shape[0], _PROBES))
        _, spread = posterior.covariance_times(np.zeros((23, _PROBES)), whitening.T @ probes)
        freedom = _totals(knots, 1 - np.mean(probes * (whitening @ spread), axis=1)).clip(min=0)
        energy = _totals(knots, (whitening @ correction.ravel()) ** 2) * self.scale**2

        odd = np.zeros_like(self.odd)
        for _ in range(max(len(odd) // 4, 1) if len(odd) > 2 else 0):
            odd |= _oddest(energy, freedom, odd)
        usual = _usual(energy, freedom, odd)
        scale = np.where(odd, np.maximum(np.sqrt(energy / freedom.clip(min=0.3)), usual), usual)
        scale[:, LEVEL] = _believed(scale[:, LEVEL], self.stated)
        return replace(self, scale=scale.clip(*_SCALE_LIMITS), odd=odd, usual=usual)


def _believed(level_scale: Floats, stated: bool) -> Floats:
    """A stated level stands, unless the data contradict it."""
    return np.where(level_scale > 2, level_scale, 1.0) if stated else level_scale


def _first_knots(knots: Knots) -> Bools:
    return np.isin(np.arange(len(knots)), knots.starts)


def _totals(knots: Knots, values: Floats) -> Floats:
    cell = ((2 * knots.strip + ~_first_knots(knots)) * 4)[:, None] + _GROUP
    return np.asarray(np.bincount(cell.ravel(), values, 8 * len(knots.first_s)), float).reshape(-1, 2, 4)


def _usual(energy: Floats, freedom: Floats, left_out: Bools) -> Floats:
    energy, freedom = np.sum(energy * ~left_out, axis=0), np.sum(freedom * ~left_out, axis=0)
    evidence = freedom.sum()
    common = ((energy.sum() + 1e-9) / (evidence + 1e-9)) ** (evidence / (evidence + 2))
    wander = (energy[WANDER] + _PULL * common) / (freedom[WANDER] + _PULL)
    # A smooth trajectory can still be far off, so levels lean on each other too.
    levels = (energy[LEVEL].sum() + _PULL * common) / (freedom[LEVEL].sum() + _PULL)
    level = (energy[LEVEL] + _PULL * wander * np.clip(levels / common, 1, None)) / (freedom[LEVEL] + _PULL)
    return np.sqrt(np.stack([level, wander]))


def _oddest(energy: Floats, freedom: Floats, odd: Bools) -> Bools:
    """The cells of the one strip that stands out most from what the others show."""
    best, best_ratio = np.zeros_like(odd), 0.0
    own = energy / freedom.clip(min=0.3)
    for strip in np.argsort(-np.max(~odd * own / _usual(energy, freedom, odd) ** 2, axis=(1, 2)))[:3]:
        left_out = odd.copy()
        left_out[strip] = True
        ratio = own[strip] / _usual(energy, freedom, left_out) ** 2
        others = np.sum(freedom * ~left_out, axis=0) + 3 * _PULL
        chance = special.fdtrc(freedom[strip].clip(min=0.3), others, ratio)
        found = ~odd[strip] & (ratio > _ODD_RATIO**2) & (chance < _ODD_CHANCE)
        if found.any() and ratio[found].max() > best_ratio:
            best, best_ratio = np.zeros_like(odd), ratio[found].max()
            best[strip] = found
    return best
