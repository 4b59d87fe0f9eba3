"""Whose floor on streaming speed a request must respect."""

from policies.queueing.state import Lane

_REMEMBERED_S = 60
"""The speed must already be there when the tenant's next request comes."""


class SpeedFloors:
    def __init__(self) -> None:
        self._seen_at: dict[Lane, float] = {}

    def arrived(self, lane: Lane, now: float) -> None:
        self._seen_at.pop(lane, None)
        self._seen_at[lane] = now
        oldest = next(iter(self._seen_at))
        if not self._is_active(oldest, now):
            del self._seen_at[oldest]

    def against(self, lane: Lane, now: float) -> list[float]:
        """Those of other tenants that are active, and have had no more than their share beside this one."""
        if not self._seen_at:
            return []
        self._seen_at = {each: at for each, at in self._seen_at.items() if self._is_active(each, now)}
        return [
            floor
            for each in self._seen_at
            if (floor := each.tenant.min_tokens_per_second)
            and each is not lane
            and (each.priority, each.served) <= (lane.priority, lane.counter)
        ]

    def _is_active(self, lane: Lane, now: float) -> bool:
        return bool(lane.running) or now < self._seen_at[lane] + _REMEMBERED_S
