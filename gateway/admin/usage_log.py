"""One JSON line for each request, written from a thread so that a slow disk delays no stream."""

import logging
import math
import queue
import time
from logging.handlers import QueueListener, WatchedFileHandler

import msgspec

from gateway.config import ConfigError
from gateway.proxy.context import Context
from policies import Priority, Usage

log = logging.getLogger("fairgate")

FORMAT_VERSION = 1
_MAX_BACKLOG = 100_000
_UNSERVED_OUTPUT = 256


class UsageLog:
    def __init__(self, path: str) -> None:
        self.path = path
        try:
            self._file = WatchedFileHandler(path, encoding="utf-8")  # Follows logrotate.
        except OSError as error:
            raise ConfigError(f"usage_log: cannot open {path}: {error.strerror}") from None
        self._lines: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
        self._writer = QueueListener(self._lines, self._file)
        self._writer.start()

    def write(self, context: Context) -> None:
        if self._lines.qsize() < _MAX_BACKLOG:
            self._lines.put(logging.makeLogRecord({"msg": msgspec.json.encode(_entry(context)).decode()}))
        else:
            log.error("the usage log is too far behind to take request %s", context.id)

    def close(self) -> None:
        self._writer.stop()
        self._file.close()


def _entry(context: Context) -> dict[str, object]:
    epoch = time.time() - time.monotonic()

    def calendar(moment: float | None) -> float | None:
        return None if moment is None else round(epoch + moment, 4)

    demand, admitted_at = context.demand, context.admitted_at
    assert demand is not None
    usage = context.usage or Usage(0, 0)
    entry: dict[str, object] = {
        "version": FORMAT_VERSION,
        "id": context.id,
        "tenant": context.tenant,
        "route": context.route,
        "backend": context.backend_url,
        "outcome": context.outcome,
        "status": context.status,
        "reason": context.reason,
        "arrival_s": calendar(context.arrived_at),
        "queued_s": None if admitted_at is None else round(admitted_at - context.arrived_at, 4),
        "first_token_s": calendar(context.first_token_at or context.ended_at) if context.usage else None,
        "finished_s": calendar(context.ended_at) if context.usage else None,
        "max_tokens": int(min(demand.limit, 1e9)) if demand.limit < math.inf else None,
        "input_tokens": usage.input_tokens,
        "cached_tokens": usage.cached_tokens,
        "output_tokens": usage.output_tokens,
        "estimated": context.estimated,
        "service": round(context.service, 3),
    }
    if demand.priority != Priority.HIGH:
        entry["priority"] = demand.priority.name.lower()
    if context.user_shown:
        entry["user"] = context.user_shown
    if not context.usage and context.outcome != "refused":
        entry["expected_input_tokens"] = demand.input_tokens
        entry["expected_output_tokens"] = int(min(demand.limit, _UNSERVED_OUTPUT)) * demand.sequences
    return entry
