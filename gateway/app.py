"""A running gateway: its parts, and how they start, take a new config and end."""

import logging
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from gateway.admin import admin_app
from gateway.call import Receipt
from gateway.config import Config, ConfigError
from gateway.config.values import is_loopback
from gateway.fleet import Fleet
from gateway.listener import Listener, serving_admin, tls_context
from gateway.metrics import Metrics
from gateway.proxy import Proxy
from gateway.roster import Roster
from gateway.sizing import load_tokenizer
from gateway.status import status
from gateway.usage_log import UsageLog

if TYPE_CHECKING:
    from gateway.cluster import Member

log = logging.getLogger("fairgate")

_NEED_A_RESTART = ("listen", "admin.listen", "tls", "bundled")


def check_files(config: Config) -> None:
    """Load all that a config names, so that applying it cannot fail half-way. May block."""
    for backend in config.backends:
        if backend.tokenizer:
            load_tokenizer(backend.tokenizer)
        if backend.ca_file:
            try:
                ssl.create_default_context(cafile=backend.ca_file)
            except OSError as error:
                raise ConfigError(f"cannot load the ca_file {backend.ca_file}: {error.strerror}") from None


def _join(config: Config, fleet: Fleet) -> "Member":
    try:
        from gateway.cluster import Member
    except ModuleNotFoundError:
        raise ConfigError("`cluster` needs `pip install '.[cluster]'` in Fairgate's folder") from None
    return Member(config.cluster, fleet.pools)


class Gateway:
    url: str
    admin_url: str

    def __init__(self, config: Config) -> None:
        self.config = config
        self._usage_log = UsageLog(config.usage_log) if config.usage_log else None
        self.roster = Roster(config)
        self.fleet = Fleet(config)
        self.proxy = Proxy(config, self.fleet, self.roster, self._record)
        self.proxy.cluster = _join(config, self.fleet) if config.cluster.url else None
        self.listener = Listener(self.proxy.handle, config.timeouts)
        self.metrics = Metrics(config, self.status)

    def status(self) -> dict[str, Any]:
        cluster = self.proxy.cluster
        shared = (
            {"cluster": {"connected": cluster.connected, "gateways": cluster.gateways}} if cluster else {}
        )
        return status(self.roster, self.fleet) | shared

    def apply(self, config: Config) -> None:
        """Take a new config whole, or raise ConfigError and change nothing."""
        if self.proxy.identity.uses_keys and not any(tenant.api_keys for tenant in config.tenants.values()):
            raise ConfigError("it has no API keys, and would let anyone in; restart to turn keys off")
        if config.cluster != self.config.cluster:
            raise ConfigError("it changes `cluster`, which takes a restart")
        if config.usage_log != self.config.usage_log:
            old, self._usage_log = self._usage_log, UsageLog(config.usage_log) if config.usage_log else None
            if old:
                old.close()
        for key in _NEED_A_RESTART:
            if attrgetter(key)(config) != attrgetter(key)(self.config):
                log.warning("the change to %s takes effect at the next start", key)
        self.config = self.metrics.config = config
        self.listener.timeouts = config.timeouts
        self.roster.reconfigure(config)
        self.proxy.reconfigure(config)
        self.fleet.reconfigure(config)

    async def close(self) -> None:
        await self.fleet.close()
        await self.proxy.close()
        if self.proxy.cluster:
            await self.proxy.cluster.close()
        if self._usage_log:
            self._usage_log.close()

    def _record(self, receipt: Receipt) -> None:
        self.metrics.record(receipt)
        if self._usage_log and receipt.demand:
            self._usage_log.write(receipt)


@asynccontextmanager
async def running(config: Config) -> AsyncIterator[Gateway]:
    check_files(config)
    tls = tls_context(config.tls)
    async with AsyncExitStack() as stack:
        gateway = Gateway(config)
        stack.push_async_callback(gateway.close)
        admin = serving_admin(admin_app(gateway), config.admin.listen)
        gateway.admin_url = await stack.enter_async_context(admin)
        gateway.url = await stack.enter_async_context(gateway.listener.serving(config.listen, tls))
        stack.push_async_callback(gateway.fleet.close)  # While callers can still be told why.
        if not is_loopback(config.listen.host) and not gateway.proxy.identity.uses_keys:
            log.warning(
                "%s is open to the network with no API keys: anyone can call, under any name", gateway.url
            )
        yield gateway
