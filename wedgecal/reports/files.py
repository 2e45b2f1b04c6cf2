"""The files that a report consists of. This loads no plotting library."""

from contextlib import suppress
from pathlib import Path

_CALIBRATION_FIGURES = (
    *("correlations", "predicted_error", "residual_grid", "residuals", "trajectory"),
    *(
        f"{name}_{stage}"
        for name in ("strips_[0-9]*_minus_[0-9]*", "fore_minus_aft_[0-9]*", "surveyed_*_strips")
        for stage in ("before", "after")
    ),
)
_CAMERA_FIGURES = (
    *("footprints", "rays", "correlations", "lines", "residuals_lines", "survey_plan", "survey_height", "smear"),
    *(f"{name}_{stage}" for name in ("brown", "grid", "residuals") for stage in ("before", "after")),
)
# Outputs that not every run of `check` writes. One left by an earlier run would pass for a result of this one.
_OF_CHECK = (
    "report.html",
    "surveyed_points.csv",
    "rasters/swath_separation.tif",
    "rasters/swath_separation_image.tif",
    "rasters/strips_[0-9]*_minus_[0-9]*.tif",
    "rasters/fore_minus_aft_[0-9]*.tif",
    "figures/strips_[0-9]*_minus_[0-9]*.png",
    "figures/fore_minus_aft_[0-9]*.png",
    "figures/surveyed_*_strips.png",
    "figures/swath_separation.png",
)


def earlier_outputs(out: Path) -> list[Path]:
    """The files in `out` that a run of `check` replaces."""
    return [path for pattern in ("accuracy.json", *_OF_CHECK) for path in out.glob(pattern)]


def remove_check_report(out: Path) -> None:
    if (out / "accuracy.json").exists():
        _remove(earlier_outputs(out))


def remove_camera_report(out: Path) -> None:
    _remove_report(out, _CAMERA_FIGURES)


def remove_calibration_report(out: Path) -> None:
    _remove_report(out, _CALIBRATION_FIGURES)


def _remove_report(out: Path, figures: tuple[str, ...]) -> None:
    """Left by an earlier run, it would pass for a result of this one."""
    if (out / "summary.json").exists():
        patterns = "report.html", *(f"figures/{name}.png" for name in figures)
        _remove([path for pattern in patterns for path in out.glob(pattern)])


def _remove(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
