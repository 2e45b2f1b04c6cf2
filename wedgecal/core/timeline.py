"""Quantities that are piecewise linear in time, on evenly spaced knots."""

from typing import NamedTuple

import numpy as np

from wedgecal.core.arrays import Floats
from wedgecal.core.jit import inline, kernel, run_blocks, span, unsigned


class Timeline(NamedTuple):
    """`values` has a row for each of two or more knots. Beyond the ends it stays level."""

    first_s: float
    step_s: float
    values: Floats

    @property
    def knots_s(self) -> Floats:
        return self.first_s + self.step_s * np.arange(len(self.values))

    def at(self, time_s: Floats, rates: Floats | None = None) -> Floats:
        """The values at these times, shape (columns, n). Each column may also grow at a steady rate from `first_s`."""
        out = np.empty((self.values.shape[1], len(time_s)))
        rates = np.zeros(len(out)) if rates is None else rates
        run_blocks(_evaluate, len(time_s), self, rates, np.ascontiguousarray(time_s), out)
        return out


def resampled(time_s: Floats, values: Floats, step_s: float) -> Timeline:
    """A timeline through `values` (a row for each time), which may be unevenly spaced."""
    knots_s = time_s[0] + step_s * np.arange(max(2, int(np.ceil((time_s[-1] - time_s[0]) / step_s - 1e-4)) + 1))
    columns = [np.interp(knots_s, time_s, column) for column in values.T]
    return Timeline(float(time_s[0]), float(step_s), np.stack(columns, axis=1))


@inline
def bracket(timeline: Timeline, time_s: float) -> tuple[int, float]:
    """The knot before `time_s`, and the share of the way to the next."""
    last = len(timeline.values) - 1
    place = min(max((time_s - timeline.first_s) / timeline.step_s, 0.0), float(last))
    knot = min(int(place), last - 1)
    return knot, place - knot


@inline
def between(values: Floats, knot: int, share: float, column: int) -> float:
    before, after = values[unsigned(knot), column], values[unsigned(knot + 1), column]
    return float(before + share * (after - before))


@kernel
def _evaluate(start: int, stop: int, timeline: Timeline, rates: Floats, time_s: Floats, out: Floats) -> None:
    for i in span(start, stop):
        knot, share = bracket(timeline, time_s[i])
        for column in range(len(out)):
            out[column, i] = between(timeline.values, knot, share, column) + rates[column] * (
                time_s[i] - timeline.first_s
            )
