"""Refuses JSON that would be slow or deep to parse, before anything parses it."""

from itertools import accumulate

from backends import Problem
from gateway.config.schema import LimitsConfig

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEP = bytes.maketrans(b"[{]}", b"\x02\x02\x00\x00")
_SLICE_BYTES = 2**18
"""Work is done in slices, so that a thread doing it lets the event loop run in between."""


def check_shape(data: bytes, limits: LimitsConfig) -> None:
    small = len(data) < _SLICE_BYTES and len(data) < limits.body_items
    if small and len(data) - len(data.replace(b"[", b"").replace(b"{", b"")) <= limits.body_nesting:
        return  # `replace` finds a byte several times faster than `count`.
    depth = items = 0
    in_string, escape = False, b""
    for start in range(0, len(data), _SLICE_BYTES):
        piece = (escape + data[start : start + _SLICE_BYTES]).replace(b"\\\\", b"")
        escape = b"\\" if piece.endswith(b"\\") else b""
        parts = piece.replace(b'\\"', b"").translate(None, _NOT_STRUCTURE).split(b'"')
        brackets = b"".join(parts[in_string::2])
        in_string ^= len(parts) % 2 == 0
        items += len(parts) - 1 + len(brackets)  # Two marks to each string, list and object.
        if items > 2 * limits.body_items:
            raise Problem(
                413, "body_too_complex", f"the JSON has over {limits.body_items} strings, lists and objects"
            )
        depths = list(accumulate((step - 1 for step in brackets.translate(_DEPTH_STEP)), initial=depth))
        if max(depths) > limits.body_nesting:
            raise Problem(400, "body_too_deep", f"the JSON is nested over {limits.body_nesting} deep")
        depth = depths[-1]
