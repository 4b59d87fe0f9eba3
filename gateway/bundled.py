"""Runs the bundled server as a child process, and starts it again if it crashes."""

import asyncio
import contextlib
import logging
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import asdict

from gateway.config import ConfigError
from gateway.config.schema import BundledConfig

log = logging.getLogger("fairgate")

_STOP_S = 5
_LONGEST_BACKOFF_S = 30


class BundledServer:
    def __init__(self, config: BundledConfig) -> None:
        with socket.socket() as finder:
            finder.bind(("127.0.0.1", 0))
            port = finder.getsockname()[1]
        self.url = f"http://127.0.0.1:{port}"
        self._model = config.model
        options = [f"--{name.replace('_', '-')}={value}" for name, value in asdict(config).items() if value]
        # It watches its stdin, so that even a gateway killed outright leaves no child behind.
        self._command = [
            sys.executable,
            "-P",
            "-m",
            "gpu_backend",
            f"--port={port}",
            "--exit-with-stdin",
            *options,
        ]

    async def run(self, has_served: Callable[[], bool]) -> None:
        """Runs until cancelled. Raises ConfigError if the server never comes up."""
        backoff_s = 0.5
        while True:
            log.info("starting the bundled server on %s", self._model)
            started = time.monotonic()
            code = await self._run_once()
            if not has_served():
                raise ConfigError(f"the bundled server could not start on {self._model} (exit code {code})")
            backoff_s = 1 if time.monotonic() - started > 60 else min(backoff_s * 2, _LONGEST_BACKOFF_S)
            log.warning("the bundled server ended with code %s; restarting it in %g s", code, backoff_s)
            await asyncio.sleep(backoff_s)

    async def _run_once(self) -> int:
        # In a session of its own, Ctrl-C reaches only the gateway, which ends its callers' streams in order.
        child = await asyncio.create_subprocess_exec(
            *self._command, stdin=asyncio.subprocess.PIPE, start_new_session=True
        )
        try:
            return await child.wait()
        finally:
            with contextlib.suppress(ProcessLookupError):
                child.terminate()
                try:
                    await asyncio.wait_for(child.wait(), _STOP_S)
                except TimeoutError:
                    child.kill()
                    await child.wait()
