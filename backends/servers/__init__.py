"""One adapter to a file. A new file here with an `ADAPTER` is found by itself."""

import importlib
import pkgutil

from backends.adapter import Adapter, Probe
from backends.problem import Problem

_FOUND: list[Adapter] = [
    importlib.import_module(f"{__name__}.{module.name}").ADAPTER for module in pkgutil.iter_modules(__path__)
]
ADAPTERS = {each.kind: each for each in sorted([*_FOUND, Adapter()], key=lambda each: each.precedence)}


async def detect(probe: Probe) -> Adapter:
    """The server's adapter. Raises Problem if it is too early to tell."""
    for adapter in ADAPTERS.values():
        if await adapter.recognises(probe):
            return adapter
    # A server that is still loading must not be taken for a plain one.
    for path in ("/info", "/v1/models"):
        if (status := probe.pages[path][0]) > 501:
            raise Problem(503, "unhealthy", f"it answered {path} with status {status}")
    return ADAPTERS[Adapter.kind]
