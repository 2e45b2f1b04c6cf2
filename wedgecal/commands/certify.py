"""The three checks on a calibration's own sample, before and after."""

from collections.abc import Iterator
from typing import Any

from wedgecal.control.reading import Control
from wedgecal.core.arrays import Floats
from wedgecal.core.memory import trim
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.lidar.accuracy.measure import Accuracy, measure_points
from wedgecal.lidar.accuracy.summary import figures
from wedgecal.lidar.adjust.sample import as_points
from wedgecal.lidar.adjust.solver import Problem
from wedgecal.lidar.flight.strips import Strip
from wedgecal.lidar.points import Points


def check_sample(
    problem: Problem, values: Floats, frame: MapFrame, control: Control | None, block_m: float
) -> tuple[Accuracy, Accuracy]:
    """As delivered, and under `values` with no correction to the trajectory."""

    def placed(*, before: bool) -> Iterator[tuple[Strip, Points]]:
        for sample in problem.samples:
            site_m = sample.site_m(problem.start, sample.geometry.drift) if before else sample.site_m(values)
            yield sample.geometry.strip, as_points(sample, site_m)

    trim(sum(map(len, problem.samples)))
    after = measure_points(placed(before=False), frame, control, block_m)
    return measure_points(placed(before=True), frame, control, block_m, like=after), after


def summarise_checks(before: Accuracy, after: Accuracy) -> dict[str, Any]:
    """The keys `checks` and `checkpoints` of summary.json."""
    checks = {"before": figures(before), "after": figures(after)}
    checkpoints = {
        stage: {key: found["checkpoints"][key] for key in ("count", "mean", "rms")} for stage, found in checks.items()
    }
    return {"checkpoints": checkpoints if checkpoints["after"]["count"] else None, "checks": checks}
