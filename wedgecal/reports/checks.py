"""The sections of the three checks, for one measurement or for two side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from wedgecal.accuracy.differences import Differences
from wedgecal.accuracy.gaps import why_no_checkpoints, why_no_fore_aft, why_no_pairs
from wedgecal.accuracy.measure import Accuracy, Pair
from wedgecal.reports.maps import square_around
from wedgecal.reports.page import MISSING, Block, Gallery, Picture, Section, Table, cm
from wedgecal.reports.panels import difference_panel, surveyed_panel

# Measurements of the same strips by their label: {"": only} or {"before": ..., "after": ...}. The last one leads.
Stages = Mapping[str, Accuracy]

MOST_ROWS = 150
_STATISTICS = ["Cells", "Mean", "Median", "NMAD", "RMS"]
_READING = (
    "Grey is not measured: vegetation, slopes over 10°, or no overlap. Dashed arrows show the direction of flight, "
    "through the middle of each strip's points."
)


def surveyed_section(stages: Stages) -> Section:
    heading, lead = "Height against surveyed points", _lead(stages)
    if not lead.residuals:
        return Section(heading, [why_no_checkpoints(lead)])
    blocks: list[Block] = [
        "Lidar minus survey, from a plane through each strip's points around the surveyed point. Checkpoints are "
        "independent. Control points may have steered a calibration, so they are shown apart and never judged."
    ]
    views: list[tuple[str, str, Sequence[int] | None]] = [("All lines", "surveyed_all_lines", None)]
    if lead.pairs and len(lead.strips) > 2:
        first = lead.pairs[0]
        views.insert(
            0,
            ("Lines {} and {}".format(*first.strips) + _angle(first, ", {} apart"), "surveyed_two_lines", first.strips),
        )
    rows, pictures = [], []
    for title, name, strips in views:
        for role, noun in (("check", "checkpoints"), ("control", "control")):
            for stage, accuracy in stages.items():
                if (found := accuracy.surveyed(role, strips)).count:
                    signed = [cm(value, signed=True) for value in (found.mean, found.median)]
                    sizes = map(cm, (found.nmad, found.rms, found.largest))
                    rows.append([_staged(f"{title}: {noun}", stage), found.count, *signed, *sizes])
        for stage, accuracy in stages.items():
            if any(each.difference_m(strips) is not None for each in accuracy.residuals or ()):
                box = square_around(
                    np.array(
                        [each.site_m for each in lead.residuals if each.by_strip]
                        or [each.site_m for each in lead.residuals]
                    ).T,
                    100.0,
                )
                figure = surveyed_panel(_staged(title, stage), accuracy, strips, box)
                pictures.append(
                    Picture.of(figure, _staged(name, stage, "_"), f"{_staged(title, stage)}: lidar minus survey.")
                )
    if rows:
        blocks += [
            Table(["Centimetres", "Points", "Mean", "Median", "NMAD", "RMSE", "Largest"], rows),
            Gallery(pictures),
        ]
    if lead.surveyed("check").count == 0:
        blocks.append(why_no_checkpoints(lead))
    return Section(heading, [*blocks, _point_table(stages)])


def fore_aft_section(stages: Stages, most_drawn: int) -> Section:
    lead = _lead(stages)
    found: dict[tuple[int, ...], dict[str, Differences]] = {(each.number,): {} for each in lead.strips if each.fore_aft}
    for stage, accuracy in stages.items():
        for each in accuracy.strips:
            if each.fore_aft and (each.number,) in found:
                found[each.number,][stage] = each.fore_aft
    blocks: list[Block] = list(why_no_fore_aft(lead))
    if found:
        blocks.insert(
            0,
            "A conical scanner sees the ground twice from one line: ahead (fore) and behind (aft). A difference points "
            f"to the scanner's geometry or its pitch. On a mirror scanner these are the two sweeps. {_READING}",
        )
        rows = [
            [_staged(str(key[0]), stage), *_statistics(d)] for key, parts in found.items() for stage, d in parts.items()
        ]
        blocks += _capped(Table(["Line", *_STATISTICS], rows, caption="Fore minus aft, in centimetres"))
        blocks += _maps(stages, found, most_drawn, "lines")
    return Section("Forward minus backward scan", blocks)


def pairs_section(stages: Stages, most_drawn: int) -> Section:
    heading, lead = "Differences between overlapping lines", _lead(stages)
    if not lead.pairs:
        return Section(heading, [why_no_pairs(lead)])
    pairs: dict[tuple[int, ...], dict[str, Pair]] = {pair.strips: {} for pair in lead.pairs}
    for stage, accuracy in stages.items():
        for pair in accuracy.pairs:
            pairs.get(pair.strips, {})[stage] = pair
    found = {key: {stage: pair.differences for stage, pair in parts.items()} for key, parts in pairs.items()}
    introduction = (
        "The most nearly perpendicular pair comes first. East and north are how far the first-named line is shifted "
        f"from the second, found from roofs and other slopes; they are blank where too few slopes show it. {_READING}"
    )
    table = _pair_table(lead.pairs) if len(stages) == 1 else _staged_pair_table(pairs, list(stages))
    return Section(heading, [introduction, *_capped(table), *_maps(stages, found, most_drawn, "pairs")])


def _lead(stages: Stages) -> Accuracy:
    return list(stages.values())[-1]


def _staged(text: str, stage: str, joint: str = ", ") -> str:
    return f"{text}{joint}{stage}" if stage else text


def _angle(pair: Pair, form: str = "{}") -> str:
    return "" if pair.crossing_deg is None else form.format(f"{pair.crossing_deg:.0f}°")


def _statistics(differences: Differences) -> list[str]:
    found = differences.statistics
    return [
        f"{found.count:,}",
        cm(found.mean, signed=True),
        cm(found.median, signed=True),
        cm(found.nmad),
        cm(found.rms),
    ]


def _pair_name(pair: Pair) -> list[str]:
    return [f"{pair.strips[1]}\xa0−\xa0{pair.strips[0]}", _angle(pair) or MISSING]


def _pair_table(pairs: Sequence[Pair]) -> Table:
    rows = [
        [
            *_pair_name(pair),
            *_statistics(pair.differences),
            pair.differences.changed,
            cm(pair.offset and pair.offset.east, signed=True),
            cm(pair.offset and pair.offset.north, signed=True),
            cm(pair.offset and pair.offset.sigma),
        ]
        for pair in pairs
    ]
    header = ["Lines", "Angle", *_STATISTICS, "Changed cells", "East", "North", "Sigma"]
    return Table(header, rows, caption="Height difference and horizontal offset, in centimetres")


def _staged_pair_table(pairs: Mapping[tuple[int, ...], Mapping[str, Pair]], stages: Sequence[str]) -> Table:
    rows = []
    for parts in pairs.values():
        each = [parts.get(stage) for stage in stages]
        rows.append(
            _pair_name(parts[stages[-1]])
            + [cm(pair and pair.differences.statistics.median, signed=True) for pair in each]
            + [cm(pair and pair.differences.statistics.rms) for pair in each]
            + [cm(pair and pair.offset and float(np.hypot(pair.offset.east, pair.offset.north))) for pair in each]
        )
    header = ["Lines", "Angle", *(f"{name} {stage}" for name in ("Median", "RMS", "Shift") for stage in stages)]
    return Table(header, rows, caption="Height difference and horizontal shift, in centimetres")


def _point_table(stages: Stages) -> Table:
    lead = _lead(stages)
    residuals = lead.residuals or []
    places = lead.frame.from_site(np.array([each.site_m for each in residuals]).T).T
    digits = 7 if lead.frame.crs and lead.frame.crs.is_geographic else 2
    rows: list[list[object]] = []
    for role, title in (("check", "Checkpoints"), ("control", "Control points")):
        members = [k for k, each in enumerate(residuals) if each.role == role]
        rows += [[title]] if members else []
        for k in members:
            values = [cm((accuracy.residuals or [])[k].difference_m(), signed=True) for accuracy in stages.values()]
            (x, y, z), each = places[k], residuals[k]
            remark = f"Not used: {each.reason}" if each.reason else ""
            rows.append(
                [each.id, *values, len(each.by_strip), f"{x:.{digits}f}", f"{y:.{digits}f}", f"{z:.3f}", remark]
            )
    header = [
        "Point",
        *(f"{stage.capitalize() or 'Lidar − survey'} (cm)" for stage in stages),
        "Lines",
        "x",
        "y",
        "z",
        "",
    ]
    return Table(header, rows, (0, len(header) - 1), "Each point, against all lines")


def _capped(table: Table) -> list[Block]:
    if len(table.rows) <= MOST_ROWS:
        return [table]
    shown = Table(table.header, table.rows[:MOST_ROWS], table.text_columns, table.caption)
    return [
        shown,
        f"The table shows {MOST_ROWS} of {len(table.rows):,} rows. The JSON file beside this report has them all.",
    ]


def _maps(
    stages: Stages, found: Mapping[tuple[int, ...], Mapping[str, Differences]], most: int, noun: str
) -> list[Block]:
    """The first comparisons, and those that agree least."""
    last = list(stages)[-1]
    drawable = [key for key, parts in found.items() if len(parts[last].keys)]
    worst = sorted(drawable, key=lambda key: -found[key][last].statistics.rms)[: max(most // 3, most > 1)]
    chosen = set(worst) | set([key for key in drawable if key not in worst][: most - len(worst)])
    pictures = []
    for key in (key for key in drawable if key in chosen):
        box = square_around(found[key][last].xy_m)
        title, name = (
            (f"Line {key[0]}: fore − aft", f"fore_minus_aft_{key[0]}")
            if len(key) == 1
            else (f"Line {key[1]} − line {key[0]}", f"strips_{key[1]}_minus_{key[0]}")
        )
        for stage, differences in found[key].items():
            if len(differences.keys):
                figure = difference_panel(_staged(title, stage), differences, stages[stage], key, box)
                caption = f"{_staged(title, stage)}, in {differences.cell_m:g} m cells."
                pictures.append(Picture.of(figure, _staged(name, stage, "_"), caption))
    note = f"Maps are drawn for {len(chosen)} of the {len(found):,} {noun}: the first ones, and those that agree least."
    return [
        *([note] if len(chosen) < len(found) else []),
        Gallery(pictures, 3 if len(stages) == 1 and len(pictures) > 4 else 2),
    ]
