"""Keys that callers must not be able to guess, all made from the config's `secret`."""

import hashlib
import secrets

from gateway.config import Config

_OWN = secrets.token_hex()
"""For a config with none. It lasts as long as the process."""


def secret_of(config: Config, purpose: bytes) -> bytes:
    return hashlib.blake2b((config.secret or _OWN).encode(), person=purpose).digest()
