"""Keeps a tenant's prompts apart in a server's prefix cache, where another could otherwise time them."""

import hashlib

from backends import Body
from gateway.config import Config
from gateway.proxy.secret import secret_of


def salted(body: Body, tenant: str, config: Config) -> Body:
    """With a `cache_salt` that only this tenant has. A salt of the caller's own still divides it further."""
    own = bytes(body.raw("cache_salt") or b"")
    salt = hashlib.blake2b(
        b"%b\0%b" % (tenant.encode(), own), key=secret_of(config, b"cache"), digest_size=32
    )
    return body.edit({"cache_salt": salt.hexdigest()})
