"""The proxy: identity, dispatch, relay, admin pages and the command line."""

__all__: list[str] = []
