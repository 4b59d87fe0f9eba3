"""What each request of a soak does, and what became of it."""

import json
from dataclasses import dataclass

MIX = {
    "plain": 799,
    "reader_is_slow": 1,
    "bad_body": 40,
    "server_refuses": 15,
    "server_resets": 20,
    "server_stalls": 4,
    "reader_stalls": 1,
    "reader_stalls_and_leaves": 1,
    "leaves_in_headers": 10,
    "leaves_in_body": 20,
    "leaves_at_once": 30,
    "leaves_before_output": 20,
    "leaves_in_stream": 39,
}
BAD_BODIES = (b"", b"{", b"[]", b"\xff\xfe", b'{"prompt": [1], "n": 999}', b"[" * 5000, b" " * 20_000)
TENANTS = ("ada", "bo", "cy", "di")
FEW_TOKENS = 3
"""How far a server gets past the point where its caller leaves."""


@dataclass(slots=True)
class Story:
    """One request: its script, what the caller saw, and what the server did on the last attempt."""

    serial: int
    kind: str
    tenant: str
    streams: bool
    inputs: int
    outputs: int
    fault_at: int
    id: str | None = None
    status: int | None = None
    whole: bool = False
    made: int | None = None
    near_a_kill: bool = False
    last_fault: str | None = None
    """What was wrong with the server that it last reached."""
    filled: bool = False
    """Whether its reply began with filler."""

    @classmethod
    def draw(cls, serial, rng):
        kind = rng.choices(list(MIX), MIX.values())[0]
        # A caller that leaves may never see its request id, so its name has to identify it.
        tenant = f"guest-{serial}" if "leaves" in kind else rng.choice(TENANTS)
        streams = rng.random() < 0.7 or kind.startswith(("reader", "leaves_in_stream"))
        outputs = rng.randint(1, 8)
        fault_at = 0 if kind == "leaves_before_output" else rng.randint(kind == "leaves_in_stream", outputs)
        return cls(serial, kind, tenant, streams, rng.randint(1, 40), outputs, fault_at)

    @property
    def is_good(self):
        """Whether it is served in full when the servers are well."""
        return self.kind in ("plain", "reader_is_slow")

    @property
    def tokens_to_make(self):
        further = min(self.fault_at + FEW_TOKENS, self.outputs)
        by_kind = {"leaves_at_once": 0, "leaves_in_stream": further}
        return self.outputs if self.is_good else by_kind.get(self.kind, self.fault_at)

    @property
    def body(self):
        if self.kind == "bad_body":
            return BAD_BODIES[self.serial % len(BAD_BODIES)]
        body = {"prompt": [7] * self.inputs, "max_tokens": self.outputs, "stream": self.streams}
        return json.dumps(body | {"seed": self.serial}).encode()
