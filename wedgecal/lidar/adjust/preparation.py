"""From files and options to a problem that the solver can take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wedgecal.core.arrays import Floats
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes, progress
from wedgecal.core.jit import map_evenly
from wedgecal.core.memory import trim
from wedgecal.core.spool import release, set_aside
from wedgecal.lidar.adjust.sample import StripSample, ground_by_strip, trace_back
from wedgecal.lidar.apply.corrector import Corrector
from wedgecal.lidar.apply.planner import to_stated_design
from wedgecal.lidar.apply.shift import StripChange
from wedgecal.lidar.flight.geometry import Setting, StripGeometry, TracedStrip, UntracedStrip, with_motion
from wedgecal.lidar.flight.inputs import Processing
from wedgecal.lidar.flight.opening import fit_wedges, split_sample, trace_flight, without_wedges
from wedgecal.lidar.flight.recognition import settle_lasers
from wedgecal.lidar.flight.sampling import SamplePlan, plan_for, sample_files
from wedgecal.lidar.flight.strips import Strip, StripIndex
from wedgecal.lidar.las.files import LasFile
from wedgecal.lidar.points import Points
from wedgecal.lidar.scanners.calibration import Scanner
from wedgecal.lidar.scanners.parameters import MISALIGNMENT

GROUND_POINTS = 3_000_000  # bounds the adjustment's memory and time, whatever the flight's size
_FEWEST_GROUND_POINTS = 50  # fewer fill hardly a patch or two, against a strip's many trajectory unknowns


@dataclass(frozen=True, eq=False)
class Prepared:
    """`sightings`, `pulses` and `samples` run in step, over the strips that can be used."""

    files: Sequence[LasFile]
    plan: SamplePlan
    scheduler: str | None
    setting: Setting
    scanner: Scanner
    index: StripIndex
    sightings: list[TracedStrip]
    pulses: list[Points]
    samples: list[StripSample]
    wedge_order_known: bool


def prepare(
    files: Sequence[LasFile],
    setting: Setting,
    processing: Processing,
    anchors_site_m: Floats,
    notes: Notes,
    *,
    needs_wedges: bool,
    scheduler: str | None,
) -> Prepared:
    """Reads each file once."""
    plan = plan_for(files, setting.local_map.frame, GROUND_POINTS, anchors_site_m)
    plan = replace(plan, few_angles=plan.ground_share < 1 and setting.navigation is not None)
    sample = sample_files(files, plan, scheduler)
    with progress("Following the scanner"):
        if corrector := to_stated_design(sample, setting, processing):
            sample = replace(
                sample, pulses=corrector.moved(sample.pulses), ground=list(map(corrector.moved, sample.ground))
            )
            plan = replace(plan, moves=(corrector.moved,))
        strips = split_sample(sample, notes).without_minor()
        index = strips.index
        _note_strays(index, notes)
        flight = trace_flight(strips, setting, notes)
        if flight.untraced and setting.navigation:
            raise flight.untraced[0].error
        flight = settle_lasers(flight, processing.scanner, notes) if needs_wedges else flight
        geometries = fit_wedges(flight, processing.scanner, notes) if needs_wedges else without_wedges(flight)
        _leave_out(geometries.untraced, index, notes)

        ground = dict(zip(index.strips, ground_by_strip(index, sample.ground), strict=True))
        trim(sum(map(len, ground.values())))
        scanner, followed = (
            geometries.scanner,
            [each for each in flight.traced if each.geometry.strip in geometries.by_strip],
        )

        def rays_of(strip: Strip) -> StripSample:
            return trace_back(ground.pop(strip), geometries.by_strip[strip], setting, scanner)

        used, samples = [], []
        for trace, rays in zip(followed, map_evenly(rays_of, [each.geometry.strip for each in followed]), strict=True):
            _note_coverage(trace, setting, notes)
            if len(rays) >= _FEWEST_GROUND_POINTS:
                used.append(trace)
                samples.append(rays)
            else:
                number = trace.geometry.strip.number
                notes.add(f"Strip {number} was left out: it has too few usable points in the sample.")
    if not used:
        raise InputError(f"{setting.where}: there are too few usable points to calibrate from. Give more strips.")
    pulses = set_aside([flight.strips.pulses[each.geometry.strip] for each in samples])
    # A geometry must stay the same object, as its strip is a key.
    seen = set_aside([{name: value for name, value in vars(each).items() if name != "geometry"} for each in used])
    used = [replace(trace, **own) for trace, own in zip(used, seen, strict=True)]
    order_known = "faster_wedge" in processing.scanner or bool(scanner.lasers)  # the lasers' places have shown it
    return Prepared(files, plan, scheduler, setting, scanner, index, used, pulses, samples, order_known)


def even_samples(prepared: Prepared) -> list[StripSample]:
    """The pulses as rays with no wedge model. Unlike the ground's blocks, they overlap however far the strips move."""
    samples = [
        trace_back(pulses, trace.geometry, prepared.setting, prepared.scanner)
        for trace, pulses in zip(prepared.sightings, prepared.pulses, strict=True)
    ]
    return [sample for sample in samples if len(sample) >= _FEWEST_GROUND_POINTS]


def sampled_again(prepared: Prepared, values: Floats) -> list[StripSample]:
    """Reads the files once more, to cut the blocks where the IMU angles of `values` put the points."""
    index, setting = prepared.index, prepared.setting
    turned = np.where(MISALIGNMENT, values, setting.values)
    scanner, geometries = prepared.scanner, [trace.geometry for trace in prepared.sightings]
    changes = {
        each.strip: (StripChange(each, each.sensor(setting.values, scanner), each.sensor(turned, scanner), each.drift),)
        for each in geometries
    }
    corrector = Corrector(
        setting.local_map, index, [changes.get(strip, ()) for strip in index.strips], True, "", final=True
    )
    sample = sample_files(
        prepared.files, replace(prepared.plan, moves=(*prepared.plan.moves, corrector.moved)), prepared.scheduler
    )
    ground = dict(zip(index.strips, ground_by_strip(index, sample.ground), strict=True))
    setting = replace(setting, values=turned)
    again = [trace_back(ground.pop(old.geometry.strip), old.geometry, setting, old.scanner) for old in prepared.samples]
    return [new if len(new) >= _FEWEST_GROUND_POINTS else old for new, old in zip(again, prepared.samples, strict=True)]


def with_other_faster_wedge(prepared: Prepared, samples: Sequence[StripSample]) -> list[StripSample]:
    """The same points in the same order, with the wedges' roles exchanged in every flower."""
    setting, scanner = prepared.setting, replace(prepared.scanner, faster_wedge=1 - prepared.scanner.faster_wedge)
    exchanged = []
    for trace, sample in zip(prepared.sightings, samples, strict=True):
        geometry = with_motion(trace, setting, scanner) if trace.pattern.kind == "flower" else None
        if not isinstance(geometry, StripGeometry):
            exchanged.append(replace(sample, scanner=scanner))
            continue
        xyz = setting.local_map.frame.from_site(sample.site_m(setting.values, geometry.drift))
        points = Points(
            xyz, sample.rays.time_s, np.zeros(len(sample), np.uint16), sample.flags, intensity=sample.rays.intensity
        )
        exchanged.append(trace_back(points, geometry, setting, scanner))
    release()
    return exchanged


def _note_strays(index: StripIndex, notes: Notes) -> None:
    if index.timeless_count:
        notes.repair(f"{index.timeless_count:,} points have no GPS time (time 0), and were not used.")
    if count := sum(strip.count for strip in index.strips if strip.minor):
        notes.add(f"{count:,} stray points belong to no strip, and were not used.")


def _leave_out(failed: Sequence[UntracedStrip], index: StripIndex, notes: Notes) -> None:
    """A few strips that cannot be traced do not stop the rest. If most points cannot, the input is wrong."""
    lost = sum(each.strip.count for each in failed)
    if lost > 0.5 * sum(strip.count for strip in index.strips):
        raise max(failed, key=lambda each: each.strip.count).error
    for each in failed:
        notes.add(f"Strip {each.strip.number} was left out, because {each.cause}.")


def _note_coverage(trace: TracedStrip, setting: Setting, notes: Notes) -> None:
    if setting.navigation and trace.covered_share < 1:
        notes.repair(
            f"{setting.navigation.names} has a gap, or ends, during strip {trace.geometry.strip.number}: it does "
            f"not cover {max(1 - trace.covered_share, 0.001):.1%} of its points, which were not used."
        )
