"""Reads the records on the pages of an SQLite file without SQLite, so that it needs neither header nor schema.

The format is described at https://www.sqlite.org/fileformat2.html.
"""

import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import BinaryIO, NamedTuple

from gateway.ledger.inspection import page_size
from gateway.ledger.wal import Wal

Value = int | float | str | None
_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 5, 10, 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # by serial type
_CONSTANTS = {0: None, 8: 0, 9: 1}
_USUAL_PAGE_BYTES = 4096
_FILE_HEADER_BYTES = 100
_FRAGMENT_BYTES = 3  # the widest gap between cells that is not listed as a free block
_UNREADABLE = (ValueError, IndexError, struct.error)


class Record(NamedTuple):
    """One row or index entry. Only the rows of ordinary tables have a rowid."""

    rowid: int | None
    values: tuple[Value, ...]


class Page(NamedTuple):
    """The readable records of one page."""

    records: list[Record]
    whole: bool  # nothing on it was unreadable


class PageFile:
    """A database file as numbered pages, with the newer versions from its write-ahead log laid over it."""

    def __init__(self, file: BinaryIO, wal: Wal) -> None:
        self._file, self._wal = file, wal
        header = wal.pages.get(1) or file.read(_FILE_HEADER_BYTES)
        stated = page_size(header)
        self._size = stated or _USUAL_PAGE_BYTES
        self.count = max(-(-file.seek(0, 2) // self._size), *wal.pages, 0)
        stated_count = int.from_bytes(header[28:32]) if stated else 0
        self.missing = max(0, stated_count - self.count)  # pages that were cut off the end
        self._overflow: set[int] = set()

    def _read(self, number: int) -> bytes:
        if number in self._wal.pages:
            return self._wal.pages[number]
        try:
            self._file.seek((number - 1) * self._size)
            return self._file.read(self._size)
        except OSError:  # a bad sector
            return b""

    def pages(self) -> Iterator[Page]:
        """Yield every page in use. Free pages are skipped, since they hold rows that were deleted or have changed."""
        numbers, free, others = range(1, self.count + 1), set[int](), []
        for number in numbers:
            if listed := self._free_list(self._read(number)):
                free |= {number, *listed}
        for number in (number for number in numbers if number not in free):
            try:
                yield self._page(self._read(number), _FILE_HEADER_BYTES if number == 1 else 0)
            except _UNREADABLE:
                others.append(number)
        yield from (Page([], whole=False) for number in others if number not in self._overflow)

    def _free_list(self, data: bytes) -> tuple[int, ...]:
        """Return the pages that a page lists as free. It is recognised by its content, as the header may be lost."""
        following, count, highest = int.from_bytes(data[:4]), int.from_bytes(data[4:8]), self.count + self.missing
        if len(data) < self._size or following > highest or count > self._size // 4 - 2:
            return ()
        listed = struct.unpack_from(f">{count}I", data, 8)
        return listed if len(set(listed)) == count and all(2 <= number <= highest for number in listed) else ()

    def _page(self, data: bytes, start: int) -> Page:
        kind, first_free, count = struct.unpack_from(">BHH", data, start)
        if kind not in (_INDEX_INTERIOR, _TABLE_INTERIOR, _INDEX_LEAF, _TABLE_LEAF):
            raise ValueError("not a page of a table or an index")
        if kind == _TABLE_INTERIOR:  # it holds only pointers
            return Page([], whole=True)
        cells: dict[int, tuple[Record, int]] = {}
        for offset in struct.unpack_from(f">{count}H", data, start + (12 if kind == _INDEX_INTERIOR else 8)):
            with suppress(*_UNREADABLE):
                cells[offset] = self._cell(data, offset, kind)
        if len(cells) == count:
            return Page([record for record, _ in cells.values()], whole=True)
        # Damage may begin within a cell's numbers, where it does not show. So a cell counts only if what follows it
        # is sound too.
        sound = {*cells, self._size, *self._free_blocks(data, first_free)}
        kept = [record for record, end in cells.values() if sound.intersection(range(end, end + _FRAGMENT_BYTES + 1))]
        return Page(kept, whole=False)

    def _free_blocks(self, data: bytes, offset: int) -> Iterator[int]:
        while 0 < offset <= len(data) - 4:
            following, size = struct.unpack_from(">HH", data, offset)
            if size < 4 or offset + size > (following or self._size) or following > self._size:
                return
            yield offset
            offset = following

    def _cell(self, data: bytes, offset: int, kind: int) -> tuple[Record, int]:
        """Return a cell's record, and the offset of its end."""
        length, offset = _varint(data, offset + 4 * (kind == _INDEX_INTERIOR))
        rowid = None
        if kind == _TABLE_LEAF:
            rowid, offset = _varint(data, offset)
        most = self._size - 35 if kind == _TABLE_LEAF else (self._size - 12) * 64 // 255 - 23
        least = (self._size - 12) * 32 // 255 - 23
        local = length if length <= most else least + (length - least) % (self._size - 4)
        local = local if local <= most else least
        payload, end = bytearray(data[offset : offset + local]), offset + local
        if local < length:
            following, end, chain = int.from_bytes(data[end : end + 4]), end + 4, set()
            while len(payload) < length and 2 <= following <= self.count and following not in chain:
                chain.add(following)
                page = self._read(following)
                following = int.from_bytes(page[:4])
                payload += page[4 : 4 + length - len(payload)]
            self._overflow |= chain if len(payload) == length else set()
        if len(payload) != length:
            raise ValueError("the cell is cut off")
        return Record(rowid, _values(bytes(payload))), end


def _varint(data: bytes, offset: int) -> tuple[int, int]:
    """Return the variable-length integer at an offset, and the offset after it."""
    value = 0
    for index in range(offset, offset + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[offset + 8], offset + 9


def _values(payload: bytes) -> tuple[Value, ...]:
    """Decode a record. Raises ValueError unless its fields fill it exactly. The ledger stores no blobs."""
    header_end, offset = _varint(payload, 0)
    values: list[Value] = []
    at = header_end
    while offset < header_end:
        serial, offset = _varint(payload, offset)
        if serial in _CONSTANTS:
            value, size = _CONSTANTS[serial], 0
            values.append(value)
        elif size := _INTEGER_BYTES.get(serial, 0):
            values.append(int.from_bytes(payload[at : at + size], signed=True))
        elif serial == 7:
            size = 8
            values.append(struct.unpack_from(">d", payload, at)[0])
        elif serial >= 13 and serial % 2:
            size = (serial - 13) // 2
            values.append(payload[at : at + size].decode())
        else:
            raise ValueError("not a type that the ledger stores")
        at += size
    if not values or offset != header_end or at != len(payload):
        raise ValueError("the fields do not fill the record")
    return tuple(values)
