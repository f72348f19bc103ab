"""The frame on the wire: the msgpack array `[1, survey_id, frame_id, [code, ...]]`."""

import struct

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

try:
    import msgpack
except ImportError:
    msgpack = None  # type: ignore[assignment]


def encode(survey_id: bytes, frame_id: bytes, codes: "Sequence[int]") -> bytes:
    """A frame, from an id of 8 bytes, an id of 12 bytes, and up to 10,000 codes."""
    if msgpack:
        return msgpack.packb([1, survey_id, frame_id, codes])
    count = len(codes)
    parts = [b"\x94\x01\xc4\x08", survey_id, b"\xc4\x0c", frame_id]
    parts.append(bytes([0x90 + count]) if count < 16 else struct.pack(">BH", 0xDC, count))
    for code in codes:
        if code < 128:
            parts.append(bytes([code]))
        else:
            width = (code >= 1 << 8) + (code >= 1 << 16) + (code >= 1 << 32)
            parts.append(struct.pack(">B" + "BHIQ"[width], 0xCC + width, code))
    return b"".join(parts)
