"""A tenant: what it is entitled to, and what it has been given across all pools."""

from dataclasses import dataclass


@dataclass(slots=True, eq=False)
class Tenant:
    name: str
    weight: float = 1

    queued: int = 0
    running: int = 0
    # What was really served. Predictions never enter these.
    input_tokens: int = 0
    output_tokens: int = 0
    service: float = 0

    @property
    def idle(self) -> bool:
        return not (self.queued or self.running)
