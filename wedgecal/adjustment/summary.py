"""The content of summary.json."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from wedgecal.adjustment.assessment import Findings
from wedgecal.adjustment.preparation import Prepared
from wedgecal.adjustment.solver import Fit, Problem
from wedgecal.feedback import Notes
from wedgecal.formats.las import LasFile
from wedgecal.sensor.calibration import NAMES, Calibration, unit_of
from wedgecal.version import __version__

FORMAT = 1


def summarise(
    calibration: Calibration,
    files: Sequence[LasFile],
    prepared: Prepared,
    problem: Problem,
    fit: Fit,
    findings: Findings,
    control_ids: Sequence[str],
    notes: Notes,
) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "wedgecal": __version__,
        "predicted_error_m": findings.error_m,
        "misfit_before_m": findings.misfit_before_m,
        "misfit_after_m": findings.misfit_after_m,
        "misfit_adjusted_m": findings.misfit_adjusted_m,
        "change_m": findings.change_m,
        "warnings": notes.sentences,
        "parameters": {
            name: {"value": calibration.values[name], "sigma": calibration.sigma.get(name), "unit": unit_of(name)}
            for name in NAMES
        },
        "scanner": asdict(problem.samples[0].scanner),
    }
