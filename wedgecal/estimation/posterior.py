"""Solving the normal equations under the priors."""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse

from wedgecal.core.arrays import Floats, Ints
from wedgecal.estimation.normals import Normals
from wedgecal.estimation.parameters import Prior


@dataclass(frozen=True, eq=False)
class Estimate:
    """Over all parameters, with zeros for those that are not free.

    `log_evidence` is that of the data under the prior, but for a constant: it compares priors on the same equations.
    """

    d_values: Floats
    covariance: Floats
    log_evidence: float


@dataclass(frozen=True, eq=False)
class Reduced:
    """What the data say of the parameters, with all other unknowns eliminated, near `values`."""

    parameters: Ints
    normal: Floats
    gradient: Floats
    values: Floats

    def under(self, prior: Prior) -> Estimate:
        own = np.flatnonzero(prior.free[self.parameters])
        free, count = self.parameters[own], len(self.values)
        sigmas, ahead = prior.sigmas[free], (self.values - prior.mean)[free]
        normal = self.normal[np.ix_(own, own)] + np.diag(sigmas**-2)
        gradient = self.gradient[own] + ahead / sigmas**2
        # Rows are in very different units, and some combinations are all but unseen.
        scale = 1 / np.sqrt(np.abs(np.diag(normal)))
        strengths, axes = np.linalg.eigh(normal * scale * scale[:, None])
        strengths = np.maximum(strengths, 1e-15)
        d_values, covariance = np.zeros(count), np.zeros((count, count))
        covariance[np.ix_(free, free)] = inverse = (axes / strengths) @ axes.T * scale * scale[:, None]
        d_values[free] = -inverse @ gradient
        log_determinant = np.sum(np.log(strengths)) + 2 * np.sum(np.log(sigmas / scale))
        log_evidence = -0.5 * (gradient @ d_values[free] + np.sum((ahead / sigmas) ** 2) + log_determinant)
        return Estimate(d_values, covariance, float(log_evidence))


class Posterior:
    """One Gauss-Newton step from `values` and `correction`, and the covariance of its result.

    `whitening` takes the flattened trajectory correction to independent values of unit variance under its prior.
    """

    def __init__(
        self, normals: Normals, whitening: sparse.csr_array, correction: Floats, values: Floats, prior: Prior
    ) -> None:
        self._columns = columns = normals.layout.columns
        precision = (whitening.T @ whitening).tocoo()
        column, below = columns[precision.col], columns[precision.row] - columns[precision.col]
        band, border = normals.band.copy(), normals.border.copy()
        band[column[below >= 0], below[below >= 0]] += precision.data[below >= 0]
        band[:, 0] *= 1 + 1e-11  # rounding must not make the matrix indefinite where the prior is very weak
        border[columns, -1] += precision @ correction.ravel()
        self._factor = linalg.cholesky_banded(band.T, lower=True, overwrite_ab=True, check_finite=False)
        self._border = self._divided(border)
        rest = normals.corner - self._border.T @ self._border
        self.reduced = Reduced(normals.parameters, rest[:-1, :-1], rest[:-1, -1], values)
        self._step(prior)

    def under(self, prior: Prior) -> Self:
        """With another prior of the parameters, which needs no new factorisation."""
        other = copy(self)
        other._step(prior)
        return other

    def drop_factor(self) -> None:
        """It may take 100 MB. The step and the covariance stay, but `under` and `covariance_times` are then lost."""
        del self._factor

    def _step(self, prior: Prior) -> None:
        estimate = self.reduced.under(prior)
        self.d_values, self.covariance = estimate.d_values, estimate.covariance
        step = np.append(self.d_values[self.reduced.parameters], 1.0)
        self.d_correction = -self._divided(self._border @ step[:, None], "T")[self._columns].reshape(-1, 6)

    def covariance_times(self, by_values: Floats, by_correction: Floats) -> tuple[Floats, Floats]:
        """The joint covariance times columns given in two parts: by the table's parameters, and by the correction."""
        ordered, parameters = np.empty_like(by_correction), self.reduced.parameters
        ordered[self._columns] = by_correction
        ordered, border = self._divided(ordered), self._border[:, :-1]
        values = self.covariance[np.ix_(parameters, parameters)] @ (by_values - border.T @ ordered)
        return values, self._divided(ordered - border @ values, "T")[self._columns]

    def _divided(self, columns: Floats, transposed: str = "N") -> Floats:
        """By the band's Cholesky factor, or with "T" by its transpose."""
        return np.asarray(linalg.lapack.dtbtrs(self._factor, columns, uplo="L", trans=transposed)[0])
