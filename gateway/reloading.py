"""Applies the config file again on SIGHUP, or when it changes."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from pathlib import Path

from gateway.app import Gateway, check_files
from gateway.config import Config, ConfigError
from gateway.config.child import parsing_in_child

log = logging.getLogger("fairgate")

_LOOK_S = 0.5


def fingerprint(file: Path | None) -> object:
    try:
        stat = file.stat() if file else None
    except OSError:
        return None
    return stat and (stat.st_ino, stat.st_size, stat.st_mtime_ns)


async def follow(
    gateway: Gateway, file: Path | None, applied: object, read: Callable[[], Config], asked: asyncio.Event
) -> None:
    """`applied` is the file's fingerprint from before it was first read."""
    seen = applied
    while True:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asked.wait(), _LOOK_S if file else None)
        last, seen = seen, fingerprint(file)
        # A file that is still changing may be half written.
        if asked.is_set() or seen == last != applied:
            asked.clear()
            applied = seen
            await _reload(gateway, read)


async def _reload(gateway: Gateway, read: Callable[[], Config]) -> None:
    try:
        with parsing_in_child():
            config = await asyncio.to_thread(read)
        await asyncio.to_thread(check_files, config)
        gateway.apply(config)
    except Exception as error:  # Whatever is wrong with a file, it must not end the streams.
        unforeseen = not isinstance(error, ConfigError)
        log.error("the new config is refused, and the old one stays: %s", error, exc_info=unforeseen)
        gateway.metrics.record_reload("refused")
    else:
        log.info("the config is reloaded")
        gateway.metrics.record_reload("applied")
