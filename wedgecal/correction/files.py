"""Correcting one file, and knowing when that has been done before."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

from wedgecal.arrays import Floats
from wedgecal.cluster import Advance
from wedgecal.correction.mover import Movement, Mover
from wedgecal.correction.shift import Unscouted
from wedgecal.errors import InputError
from wedgecal.feedback import Notes
from wedgecal.formats.las import LasFile, open_las
from wedgecal.formats.las_writer import rewrite_las
from wedgecal.formats.record import Record, encode_record, read_record
from wedgecal.formats.source import open_input
from wedgecal.points import Points


@dataclass(frozen=True)
class FileJob:
    """`recipe` is a digest of all that decides the result, but for the file itself."""

    file: LasFile
    output: Path
    recipe: str

    @property
    def point_count(self) -> int:
        return self.file.point_count

    def made_from(self) -> str:
        return hashlib.sha256((file_digest(self.file.path) + self.recipe).encode()).hexdigest()[:32]


def file_digest(path: Path) -> str:
    with open_input(path) as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()  # type: ignore[call-overload]


def is_finished(job: FileJob, *, overwrite: bool) -> bool:
    """Whether the output is there already, from the same input and settings. Refuses to replace someone's own cloud."""
    if not job.output.exists():
        return False
    try:
        existing = open_las(job.output)
        record = read_record(existing)
    except InputError:
        return False
    if record is None and not overwrite and file_digest(job.output) != file_digest(job.file.path):
        raise InputError(
            f"{job.output} exists, and was not written by wedgecal. "
            "Give another --out, or add --overwrite to replace it."
        )
    return not overwrite and record is not None and record.made_from == job.made_from()


def correct_file(
    mover: Mover | None, record: Record, job: FileJob, advance: Advance
) -> tuple[Movement | None, list[str]]:
    """Write the file, with no change to its points if there is no mover. Returns the totals and the warnings.

    There are no totals, and no file, if the mover does not know all of these points' strips well enough.
    """
    totals, notes = Movement(), Notes(quiet=True)

    def shift(points: Points) -> Floats | None:
        nonlocal totals
        advance(len(points))
        if mover is None:
            return None
        if totals.seen == job.point_count:  # the writer has begun again, with another offset
            totals = Movement()
        return mover.shift(points, str(job.file.path), totals)

    try:
        rewrite_las(job.file, job.output, shift, encode_record(replace(record, made_from=job.made_from())), notes)
    except Unscouted:
        return None, []
    return totals, notes.sentences
