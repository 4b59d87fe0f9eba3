"""Several gateways as one, through Redis. Imported only when the config has a `cluster`."""

from gateway.cluster.member import Member

__all__ = ["Member"]
