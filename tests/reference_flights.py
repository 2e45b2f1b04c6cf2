"""Running wedgecal on the reference flights, and scoring it with the reference's own tool."""

import importlib.util
from dataclasses import dataclass
from pathlib import Path

import wedgecal


def scorer(data):
    spec = importlib.util.spec_from_file_location("score", data.parent / "tools" / "score.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@dataclass
class Corrected:
    flight: Path
    result: wedgecal.CalibrateResult
    outputs: Path
    strips: Path

    @property
    def trajectory(self):
        return self.flight / "trajectory.out"


def calibrate_and_apply(flight, work):
    trajectory = flight / "trajectory.out"
    result = wedgecal.calibrate(flight / "strips", work / "cal", trajectory=trajectory, control=flight / "control.csv")
    wedgecal.apply(flight / "strips", work / "cal" / "calibration.toml", work / "strips", trajectory=trajectory)
    return Corrected(flight, result, work / "cal", work / "strips")
