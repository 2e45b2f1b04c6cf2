"""Correcting files, and knowing when that has been done before."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from wedgecal.core.arrays import Floats
from wedgecal.core.cluster import Advance, map_files
from wedgecal.core.errors import InputError
from wedgecal.core.feedback import Notes
from wedgecal.io.output import hidden_path
from wedgecal.lidar.apply.corrector import Corrector, Movement
from wedgecal.lidar.apply.identity import Fingerprint, body_digest, file_digest, why_not_replace
from wedgecal.lidar.apply.shift import NeedsFullRead
from wedgecal.lidar.las.files import FilePart, LasFile, in_parts, open_las
from wedgecal.lidar.las.moved_points import Piece, Shift, can_write_in_pieces, write_piece
from wedgecal.lidar.las.record import Origin, Record, encode_record, read_record
from wedgecal.lidar.las.writer import rewrite_las
from wedgecal.lidar.points import Points

TIMELESS = "have no GPS time (time 0)"
_HUGE_SHARE = 0.2  # of all points. A worker with such a file would keep the others waiting


@dataclass(frozen=True)
class FileJob:
    """`recipe` is a digest of all that decides the result, but for the file itself."""

    file: LasFile
    output: Path
    recipe: str
    no_repair: bool

    @property
    def point_count(self) -> int:
        return self.file.point_count

    def made_from(self, input_digest: str) -> str:
        return hashlib.sha256((input_digest + self.recipe).encode()).hexdigest()[:32]


def is_finished(job: FileJob) -> bool:
    """Whether the output is there already, from the same input and settings. Refuses one that may not be replaced."""
    if not job.output.exists():
        return False
    digest = file_digest(job.file.path)
    with suppress(InputError):
        if (record := read_record(open_las(job.output))) and record.made_from == job.made_from(digest):
            return True
    if cause := why_not_replace(job.output, job.file, digest):
        raise InputError(f"{job.output} exists, and {cause}. Give another --out, or add --overwrite to replace it.")
    return False


def correct_files(
    corrector: Corrector | None, record: Record, jobs: Sequence[FileJob], scheduler: str | None
) -> Iterator[tuple[FileJob, Movement | None, Notes]]:
    """Each job with its totals and its warnings. With no corrector, the points stay as they are.

    There are no totals, and no file, if the corrector does not know all of that file's strips well enough.
    """
    total = sum(job.point_count for job in jobs)
    huge = [job for job in jobs if scheduler and corrector and _is_huge(job.file, total)]
    for job in huge:
        yield job, *_correct_in_parts(corrector, record, job, scheduler)
    if rest := [job for job in jobs if job not in huge]:
        work = partial(_correct_file, corrector, record)
        results = map_files(work, rest, "Correcting", scheduler, rest[0].output.parent, may_spread=True)
        for result, job in zip(results, rest, strict=True):
            yield job, *result


@dataclass
class _Tally:
    """What is learned of the points as they are moved."""

    totals: Movement = field(default_factory=Movement)
    fingerprint: Fingerprint = field(default_factory=Fingerprint)

    def shift(self, corrector: Corrector | None, file: LasFile, advance: Advance) -> Shift:
        def change_of(points: Points) -> Floats | None:
            advance(len(points))
            if self.fingerprint.count == file.point_count:  # the writer has begun again, with another offset
                self.totals, self.fingerprint = Movement(), Fingerprint()
            self.fingerprint.add(points)
            return None if corrector is None else corrector.shift(points, str(file.path), self.totals)

        return Shift(change_of, corrector is not None and corrector.needs_intensity)


def _correct_file(
    corrector: Corrector | None,
    record: Record,
    job: FileJob,
    advance: Advance,
    done: Sequence[tuple[Piece, _Tally]] = (),
) -> tuple[Movement | None, Notes]:
    tally, notes, digest = _Tally(), Notes(quiet=True, no_repair=job.no_repair), file_digest(job.file.path)
    record = replace(record, made_from=job.made_from(digest), origin=Origin(digest))
    for _, own in done:
        tally.totals.merge(own.totals)
        tally.fingerprint.merge(own.fingerprint)

    def finished_record(written: Path) -> bytes:
        if (timeless := tally.totals.timeless) and job.no_repair:  # otherwise one warning counts them for all files
            notes.repair(f"{job.file.path}: {timeless:,} points {TIMELESS}, and were left where they are.")
        return encode_record(replace(record, origin=Origin(digest, tally.fingerprint.digest, body_digest(written))))

    shift, pieces = tally.shift(corrector, job.file, advance), [piece for piece, _ in done]
    try:
        rewrite_las(job.file, job.output, shift, encode_record(record), notes, finished_record, pieces)
    except NeedsFullRead:
        return None, Notes()
    return tally.totals, notes


def _is_huge(file: LasFile, total: int) -> bool:
    return file.point_count > _HUGE_SHARE * total and len(in_parts([file])) > 1 and can_write_in_pieces(file)


def _correct_in_parts(
    corrector: Corrector | None, record: Record, job: FileJob, scheduler: str | None
) -> tuple[Movement | None, Notes]:
    """The workers write hidden pieces beside the output, which are joined here."""
    parts, out = in_parts([job.file]), job.output.parent
    stem = hidden_path(job.output)
    try:
        try:
            done = list(map_files(partial(_correct_part, corrector, stem), parts, "Correcting", scheduler, out))
        except NeedsFullRead:
            return None, Notes()
        whole = [(piece, tally) for piece, tally in done if piece]
        return _correct_file(corrector, record, job, lambda count: None, whole if len(whole) == len(done) else ())
    finally:
        for path in out.glob(f"{stem.name}-*.piece"):
            with suppress(OSError):
                path.unlink()


def _correct_part(
    corrector: Corrector | None, stem: Path, part: FilePart, advance: Advance
) -> tuple[Piece | None, _Tally]:
    tally, path = _Tally(), stem.with_name(f"{stem.name}-{part.rows.start}.piece")
    return write_piece(part, path, tally.shift(corrector, part.file, advance)), tally
