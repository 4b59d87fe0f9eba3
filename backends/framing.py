"""Cuts a byte stream into events, the same wherever the network cut it, in linear time."""

import re

from backends.problem import Problem

MAX_EVENT_BYTES = 16 * 2**20

_BLANK_LINE = re.compile(rb"\n\r?\n|\r\r")
_NEWLINE = re.compile(rb"\n")


class Framer:
    """Frames keep their terminators, so forwarding them gives back the server's own bytes."""

    __slots__ = ("_terminator", "_usual_end", "pending")

    def __init__(self, *, lines: bool = False) -> None:
        """Server-sent events, or with `lines` one JSON document a line."""
        self._terminator, self._usual_end = (_NEWLINE, b"\n") if lines else (_BLANK_LINE, b"\n\n")
        self.pending = bytearray()
        """What has no terminator yet."""

    def feed(self, data: bytes) -> list[bytes]:
        pending = self.pending
        if not pending and 13 not in data:  # Nearly every read is whole events, with no carriage returns.
            *frames, rest = data.split(self._usual_end)
            if not rest:
                return [data] if len(frames) == 1 else [frame + self._usual_end for frame in frames]
        resume = max(len(pending) - 2, 0)
        pending += data
        frames, start = [], 0
        for match in self._terminator.finditer(pending, resume):
            frames.append(bytes(pending[start : (start := match.end())]))
        del pending[:start]
        if len(pending) > MAX_EVENT_BYTES:
            raise Problem(502, "bad_reply", f"the server sent an event of over {MAX_EVENT_BYTES} bytes")
        return frames


def event_data(frame: bytes) -> bytes:
    """The data of a server-sent event; empty for a comment. It may have white space around it."""
    if frame.startswith(b"data:") and frame.find(b"\n") == len(frame) - 2 and 13 not in frame:
        return frame[5:]
    data = []
    for line in frame.splitlines():  # On bytes, this splits at CR and LF alone.
        name, _, value = line.partition(b":")
        if name == b"data":
            data.append(value)
        elif name == b"error":  # Older llama.cpp.
            return b'{"error":%b}' % value
    return b"\n".join(data)
