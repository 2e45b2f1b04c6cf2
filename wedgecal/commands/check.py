"""`check`: measure how well strips agree with each other and with the ground, and judge them by a standard."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from threadpoolctl import threadpool_limits

from wedgecal.control.reading import Control, read_control
from wedgecal.core.arrays import Floats, Ints
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes, progress
from wedgecal.core.jit import in_background
from wedgecal.geodesy.mapframe import MapFrame
from wedgecal.io.output import make_output_folder, refuse_overwrite, write_json
from wedgecal.lidar.accuracy import standards, summary
from wedgecal.lidar.accuracy.cells import LAYER
from wedgecal.lidar.accuracy.gaps import LEFT_OUT, gaps, points_left_out
from wedgecal.lidar.accuracy.gather import gather, on_round_origin
from wedgecal.lidar.accuracy.ground import Ground, ground_of_files
from wedgecal.lidar.accuracy.height_unit import settle_height_unit
from wedgecal.lidar.accuracy.measure import Accuracy, measure
from wedgecal.lidar.accuracy.rasters import swath_separation
from wedgecal.lidar.accuracy.standards import Rule, Standard
from wedgecal.lidar.flight.inputs import Strips, describe_files, named_files, open_frame, open_strips, with_points
from wedgecal.lidar.flight.options import CheckOptions, start_notes
from wedgecal.lidar.flight.strips import find_strips
from wedgecal.lidar.las.files import LasFile, layout_of
from wedgecal.lidar.las.from_arrays import accepts_arrays
from wedgecal.lidar.las.records import sparse_xy
from wedgecal.lidar.points import WITHHELD
from wedgecal.reports.files import earlier_outputs
from wedgecal.version import __version__

_SAMPLED_FILES = 40  # enough to outline a site, and quick however many tiles it has
_HEADER_REACH_M = 20_000.0  # bounds that lie further from every sampled point are a stray's


@dataclass(frozen=True)
class CheckResult:
    """`accuracy` is the content of accuracy.json. `passed` says that no rule failed, and is None if none was tested.

    A standard is met only if `accuracy["standard"]["result"]` is "pass": with untested rules it is "incomplete".
    """

    passed: bool | None
    verdict: tuple[str, ...]
    rules: tuple[Rule, ...]
    warnings: tuple[str, ...]
    accuracy: dict[str, Any]


@accepts_arrays
def check(
    strips: Strips,
    out: str | Path | None = None,
    *,
    control: str | Path | Floats | None = None,
    standard: str | None = None,
    control_columns: str | None = None,
    control_sigma: float | None = None,
    report: bool = True,
    **options: Unpack[CheckOptions],
) -> CheckResult:
    """Measure the strips of any scanner, and write the results to the folder `out`, if one is given.

    `standard` is "usgs-ql0" to "usgs-ql3", or "asprs-Ncm". `control_sigma` is the survey's error in metres, which the
    standards add to the checkpoints' RMSE. `report=False` leaves out report.html, its figures and the GeoTIFFs.
    """
    notes = start_notes(options)
    wanted = None if standard is None else standards.parse_standard(standard)
    if control_sigma is not None and not 0 <= control_sigma < math.inf:
        raise InputError(f"--control-sigma is {control_sigma}. Give the survey's error in metres, such as 0.02.")
    every_file = open_strips(strips)
    files = with_points(every_file)
    frame = open_frame(files, options, notes)
    surveyed = None
    if control is not None:
        surveyed = read_control(str(control), notes, bounds=_bounds(files, frame), columns=control_columns, frame=frame)
    frame = on_round_origin(frame)
    if out is not None:
        refuse_overwrite(earlier_outputs(Path(out)), named_files([file.path for file in every_file], control))
        out = make_output_folder(out)

    with threadpool_limits(1, user_api="blas"):
        ground, kinds = _read_ground(files, frame, surveyed, options.get("scheduler"), notes)
        with progress("Measuring"):
            accuracy = measure(ground, frame, surveyed)
            if surveyed:
                accuracy = settle_height_unit(accuracy, surveyed.source, notes)
            finding = None
            if out is not None and report:
                pixel_m = wanted.pixel_for(frame.metres_per_unit[0]) if wanted else None
                finding = in_background(swath_separation, ground, accuracy, pixel_m)
            if out is not None:
                from wedgecal.reports.deliverables import write_deliverables  # slow to load, so it is done meanwhile
            separation = finding.result() if finding else None
        block_m = ground.block_m
        del ground
    rules = standards.judge(accuracy, wanted, control_sigma) if wanted else []
    _note_limits(accuracy, block_m, wanted, control_sigma, notes)
    content = {
        "format": summary.FORMAT,
        "wedgecal": __version__,
        "verdict": [*([_verdict(wanted, rules)] if wanted else []), *summary.findings(accuracy)],
        "standard": wanted
        and {"name": wanted.name, "result": standards.overall(rules), "rules": [asdict(rule) for rule in rules]},
        "warnings": notes.sentences,
        "inputs": {
            "files": [file.path.name for file in files],
            "points": int(kinds.sum()),
            "not_judged": {name: int(kinds[kind]) for name, kind in LEFT_OUT.items()},
            "crs": frame.crs.name if frame.crs else None,
            "control": Path(surveyed.source).name if surveyed else None,
        },
        **summary.figures(accuracy),
    }
    if out is not None:
        with progress("Writing the results"):
            write_deliverables(out, content, accuracy, wanted, separation, notes)
        write_json(out / "accuracy.json", content)
    passed = {"pass": True, "incomplete": True, "fail": False}.get(standards.overall(rules))
    return CheckResult(passed, tuple(content["verdict"]), tuple(rules), tuple(notes.sentences), content)


def _read_ground(
    files: Sequence[LasFile], frame: MapFrame, surveyed: Control | None, scheduler: str | None, notes: Notes
) -> tuple[Ground, Ints]:
    """Also how many points there are of each kind."""
    gathered = gather(files, frame, frame.to_site(surveyed.xyz) if surveyed else np.empty((3, 0)), scheduler, notes)
    if ((gathered.cover.scans & LAYER) == WITHHELD).all():
        raise InputError(
            f"{describe_files(files)}: every point is withheld, synthetic, classified as noise, or not a last return, "
            "so there is nothing to measure. Give the strips with their measured last returns."
        )
    index = find_strips(gathered.bins, notes)
    if index.timeless_count:
        notes.repair(f"{index.timeless_count:,} points have no GPS time, so they belong to no strip and were not used.")
    elif index.bins.timeless.all():
        notes.add("The points have no GPS time, so strips were told apart by their point source IDs alone.")
    if strays := sum(strip.count for strip in index.strips if strip.minor):
        notes.add(f"{strays:,} stray points belong to no strip and were not used.")
    for sentence in points_left_out(gathered.kinds):
        notes.add(sentence)
    return ground_of_files(gathered, index), gathered.kinds


def _bounds(files: Sequence[LasFile], frame: MapFrame) -> tuple[Floats, Floats]:
    """Those of a few points from all over, widened by the headers' only where these are plausible."""
    some = files[:: math.ceil(len(files) / _SAMPLED_FILES)]
    xy = np.concatenate([np.array(frame.origin)[:, None], *(sparse_xy(layout_of(file)) for file in some)], axis=1)
    xy = xy[:, xy.any(axis=0) | (not any(frame.origin))]
    reach = (_HEADER_REACH_M / frame.metres_per_unit[:2])[:, None]
    corners = np.array([corner[:2] for file in files for corner in (file.mins, file.maxs)]).T
    near = (corners > xy.min(axis=1, keepdims=True) - reach) & (corners < xy.max(axis=1, keepdims=True) + reach)
    xy = np.hstack([xy, corners[:, near.all(axis=0)]])
    return xy.min(axis=1), xy.max(axis=1)


def _note_limits(
    accuracy: Accuracy, block_m: float, standard: Standard | None, survey_sigma_m: float | None, notes: Notes
) -> None:
    for sentence in gaps(accuracy) + (standards.remarks(accuracy, standard, survey_sigma_m) if standard else []):
        notes.add(sentence)
    if accuracy.spacing_m:
        notes.add(
            f"The site is large, so differences were measured in {block_m:g} m blocks about "
            f"{accuracy.spacing_m:,.{int(block_m < 4)}f} m apart. Check fewer tiles at a time to measure every cell."
        )


def _verdict(standard: Standard, rules: Sequence[Rule]) -> str:
    failed, untested = (sum(rule.result == result for rule in rules) for result in ("fail", "not tested"))
    if failed:
        return f"The strips fail {failed} of the {len(rules)} height rules of the {standard.title}."
    if untested == len(rules):
        return f"None of the height rules of the {standard.title} could be tested."
    if untested:
        return (
            f"The test is incomplete: the strips pass {len(rules) - untested} of the {len(rules)} height rules of the "
            f"{standard.title}, and {untested} could not be tested."
        )
    return f"The strips pass all {len(rules)} height rules of the {standard.title}."
