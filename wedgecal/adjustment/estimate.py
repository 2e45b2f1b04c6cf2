"""From prepared strips to a solution, as its steps."""

from dataclasses import replace

import numpy as np

from wedgecal.adjustment.preparation import Prepared, with_other_faster_wedge
from wedgecal.adjustment.solver import Fit, NoOverlap, Problem, come_close, fits_better, quick_problem, refine
from wedgecal.errors import InputError
from wedgecal.feedback import Notes, progress
from wedgecal.sensor.calibration import NEEDS_WEDGES


def estimate(
    prepared: Prepared, problem: Problem, notes: Notes, *, wedge_order_known: bool
) -> tuple[Problem, Problem, Fit]:
    """The problem as solved (either wedge may turn out to be the faster), its quick form, and the solution."""
    has_flower = any(sighting.pattern.kind == "flower" for sighting in prepared.sightings)
    try:
        with progress("Adjusting", 3) as advance:
            quick = quick_problem(problem)
            fit = come_close(quick)
            _require_ties(prepared, fit, notes)
            advance(1)
            if has_flower and not wedge_order_known and np.any(problem.free & NEEDS_WEDGES):
                other = replace(quick, samples=with_other_faster_wedge(prepared, quick.samples))
                if fits_better(quick, other, fit):
                    notes.add("In the flowers, wedge 1 is the faster one: the strips agree better that way.")
                    quick, fit = other, come_close(other)
                    problem = replace(problem, samples=with_other_faster_wedge(prepared, problem.samples))
            advance(1)
            return problem, quick, refine(problem, quick, fit)
    except NoOverlap:
        raise _no_overlap(prepared, "fewer than 20 planar patches were seen twice") from None


def _require_ties(prepared: Prepared, fit: Fit, notes: Notes) -> None:
    """One strip is a weak but honest job. Several that never meet are a mistake in the input."""
    patches, count = fit.patches, len(prepared.samples)
    mixed = (
        np.bincount(patches.patch, patches.strip != patches.strip[np.searchsorted(patches.patch, patches.patch)]) > 0
    )
    tied = np.bincount(patches.strip, mixed[patches.patch], count) > 0
    if count > 1 and not tied.any():
        raise _no_overlap(prepared, f"no planar patch was seen from two of the {count} strips")
    if 1 < count <= 12 and not tied.all():
        numbers = ", ".join(str(prepared.samples[k].geometry.strip.number) for k in np.flatnonzero(~tied))
        notes.add(f"No planar patch ties strip {numbers} to another strip, so it adds little.")


def _no_overlap(prepared: Prepared, cause: str) -> InputError:
    return InputError(
        f"{prepared.setting.where}: the strips do not overlap on hard ground: {cause}. "
        "Give strips that cover the same roads, fields or roofs, best in opposite and crossing directions."
    )
