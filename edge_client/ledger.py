"""What a device remembers: its spend, the surveys it has answered, and the frames it has to send.

All of it is one record, so a spend and its frame are stored together or not at all. The two lists
stay packed as bytes, which keeps a full ledger within a small heap.
"""

import struct

from .errors import AlreadyAnswered, StateDamaged, StateFull

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

_HEADER = ">4sQQHH"
_MAGIC = b"1bt\x01"  # The last byte is the format's version.
_MAX_SURVEYS = 256
_NEVER = b"\xff" * 8


class Ledger:
    """The record, from its stored bytes; None gives that of a new device.

    spent     billionths of ε, since the device was new or the budget was last renewed
    latest    the Unix time of the last answer that needed the clock
    held      how many frames at the front of the outbox are for surveys unknown to the gateway
    answered  16 bytes a survey: its id, and the time from which it may be answered again
    outbox    the frames, oldest first, each after a byte that gives its length
    """

    def __init__(self, stored: "bytes | None") -> None:
        self.spent = self.latest = self.held = 0
        self.answered = self.outbox = b""
        if stored is not None:
            if not stored.startswith(_MAGIC):
                raise StateDamaged("the state is from a newer release")
            _, self.spent, self.latest, self.held, surveys = struct.unpack_from(_HEADER, stored)
            end = 24 + 16 * surveys
            self.answered, self.outbox = stored[24:end], stored[end:]

    def encode(self) -> bytes:
        """The bytes to store."""
        surveys = len(self.answered) // 16
        header = struct.pack(_HEADER, _MAGIC, self.spent, self.latest, self.held, surveys)
        return b"".join((header, self.answered, self.outbox))

    def note_answer(self, survey_id: bytes, period: "int | None") -> None:
        """Bar the survey for good, or for the rest of the period that `latest` falls in.

        Bars that have run out are forgotten, which is safe because `latest` never goes back.
        """
        now = struct.pack(">Q", self.latest)
        kept = bytearray()
        for start in range(0, len(self.answered), 16):
            entry = self.answered[start : start + 16]
            if entry[8:] > now:
                if entry[:8] == survey_id:
                    raise AlreadyAnswered("already answered" + (" this period" if period else ""))
                kept += entry
        if len(kept) >= 16 * _MAX_SURVEYS:
            raise StateFull("%d surveys are already answered" % _MAX_SURVEYS)
        until = struct.pack(">Q", (self.latest // period + 1) * period) if period else _NEVER
        kept += survey_id + until
        self.answered = bytes(kept)

    def frames(self) -> "Iterator[bytes]":
        """The frames in the outbox, oldest first."""
        outbox, start = self.outbox, 0
        while start < len(outbox):
            end = start + 1 + outbox[start]
            yield outbox[start + 1 : end]
            start = end

    def pending(self) -> int:
        """The number of frames in the outbox."""
        return sum(1 for _ in self.frames())

    def queue(self, frame: bytes, capacity: int) -> None:
        """Add a frame. In a full outbox it takes the place of the oldest held frame, if any."""
        if self.pending() >= capacity:
            if not self.held:
                raise StateFull("the outbox is full: flush it")
            self.outbox = self.outbox[1 + self.outbox[0] :]
            self.held -= 1
        self.outbox += bytes([len(frame)]) + frame

    def settle(self, done: bytes, unknown: "list[bytes]") -> None:
        """Remove the frames whose ids are in `done`, and hold those of the `unknown` surveys."""
        outbox, held, position = b"", 0, 0
        for frame in self.frames():
            if frame[14:26] not in done:
                outbox += bytes([len(frame)]) + frame
                if held == position and frame[4:12] in unknown:
                    held += 1
                position += 1
        self.outbox, self.held = outbox, held
