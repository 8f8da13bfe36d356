"""Reads a ledger's write-ahead log without SQLite, which drops the rest of a damaged log silently and then deletes it.

The format is described at https://www.sqlite.org/fileformat2.html#the_write_ahead_log.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

PAGE_SIZES = tuple(2**power for power in range(9, 17))
_MAGIC = {b"\x37\x7f\x06\x82": "<u4", b"\x37\x7f\x06\x83": ">u4"}  # with the byte order of the checksums
_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_USUAL_PAGE_BYTES = 4096


class Wal(NamedTuple):
    """What a write-ahead log holds."""

    pages: dict[int, bytes]  # by number: the latest committed version that has a good checksum
    page_count: int = 0  # of the database after the last commit
    damage: str | None = None


def read_wal(ledger: Path) -> Wal:
    """Read the log beside a ledger. A last commit that a crash left unfinished is not damage. Raises OSError."""
    try:
        data = Path(f"{ledger}-wal").read_bytes()
    except FileNotFoundError:
        return Wal({})
    if len(data) <= _HEADER_BYTES or not data.strip(b"\0"):
        return Wal({})
    order, page_bytes, damage = _MAGIC.get(data[:4], "=u4"), int.from_bytes(data[8:12]), None
    header = np.frombuffer(data, ">u4", 8)
    summed = _checksums(np.frombuffer(data, order, 6).reshape(1, 6), np.zeros((1, 2), np.uint32))
    if page_bytes not in PAGE_SIZES or (summed[0] != header[6:]).any():
        page_bytes, damage = _USUAL_PAGE_BYTES, "the header of its write-ahead log is damaged"
    frame_bytes = _FRAME_HEADER_BYTES + page_bytes
    count, width = (len(data) - _HEADER_BYTES) // frame_bytes, frame_bytes // 4
    if not count:
        return Wal({}, 0, damage)
    fields, words = (np.frombuffer(data, o, count * width, _HEADER_BYTES).reshape(count, width) for o in (">u4", order))
    # Each checksum continues from the one stored before it, so frames after a bad one can still be verified.
    sums = _checksums(words[:, 6:], _checksums(words[:, :2], np.vstack([header[6:], fields[:-1, 4:6]])))
    good = (sums == fields[:, 4:6]).all(axis=1)
    if not good.any():
        return Wal({}, 0, damage)
    # Frames with another salt are left over from before the log was last restarted.
    good &= (fields[:, 2:4] == (fields[good.argmax(), 2:4] if damage else header[4:6])).all(axis=1)
    commits = np.flatnonzero(good & (fields[:, 1] > 0))
    first_bad = count if good.all() else int(good.argmin())
    # A commit is on disk before the next begins, so a power cut leaves at most one after a bad frame.
    if (commits > first_bad).sum() > 1:
        damage = damage or f"frame {first_bad + 1} of its write-ahead log is damaged"
    if not damage:
        commits = commits[commits < first_bad]
    if not len(commits):
        return Wal({}, 0, damage)
    starts = {int(fields[i, 0]): _HEADER_BYTES + int(i) * frame_bytes for i in np.flatnonzero(good[: commits[-1] + 1])}
    pages = {number: data[start + _FRAME_HEADER_BYTES : start + frame_bytes] for number, start in starts.items()}
    return Wal(pages, int(fields[commits[-1], 1]), damage)


def _checksums(words: NDArray[np.uint32], seeds: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """Return SQLite's checksum of each row of words, continued from that row's pair of seeds."""
    first, second = seeds[:, 0].astype(np.uint32), seeds[:, 1].astype(np.uint32)
    for column in range(0, words.shape[1], 2):
        first += words[:, column] + second
        second += words[:, column + 1] + first
    return np.column_stack([first, second])
