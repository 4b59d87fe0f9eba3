"""Parses a large config in a child process, so that a running gateway keeps its interpreter to itself.

A thread is not enough. The event loop would wait for the GIL after each socket event, and stop for each
garbage collection over YAML's nodes.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator

from gateway.config.reader import PARSER, ConfigError, parse
from gateway.config.schema import Config

_SMALL_CHARACTERS = 8192
_COMMAND = (sys.executable, "-P", "-m", "gateway.config.child")  # -P: no imports from the working directory.


@contextlib.contextmanager
def parsing_in_child() -> Iterator[None]:
    """Holds for `load` in this task and its `asyncio.to_thread` calls. Leaving ends an unfinished child."""
    parser = _ChildParser()
    token = PARSER.set(parser.parse)
    try:
        yield
    finally:
        parser.stop()
        PARSER.reset(token)


class _ChildParser:
    def __init__(self) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._stopped = threading.Event()

    def parse(self, text: str, source: str, *, offline: bool) -> Config:
        if len(text) <= _SMALL_CHARACTERS and "*" not in text:  # With no alias, it is as small as it looks.
            return parse(text, source, offline=offline)
        try:
            result = self._ask(pickle.dumps((text, source, offline)))
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            raise ConfigError(f"{source}: the process that reads it failed: {error}") from None
        if isinstance(result, ConfigError):
            raise result
        return result

    def stop(self) -> None:
        self._stopped.set()
        if self._child:
            self._child.kill()

    def _ask(self, question: bytes) -> Config | ConfigError:
        env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        pipe = subprocess.PIPE
        # A session of its own, so that a SIGHUP sent to the gateway's whole group does not end it.
        with subprocess.Popen(_COMMAND, stdin=pipe, stdout=pipe, env=env, start_new_session=True) as child:
            self._child = child
            if self._stopped.is_set():
                child.kill()
            assert child.stdin is not None
            assert child.stdout is not None
            child.stdin.write(question)
            child.stdin.close()
            # Straight from the pipe: each read lets go of the GIL, which `pickle.loads` would not.
            result: Config | ConfigError = pickle.load(child.stdout)
        return result


def _answer() -> None:
    text, source, offline = pickle.load(sys.stdin.buffer)
    try:
        pickle.dump(parse(text, source, offline=offline), sys.stdout.buffer)
    except ConfigError as error:
        pickle.dump(error, sys.stdout.buffer)


if __name__ == "__main__":
    _answer()
