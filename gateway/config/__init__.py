"""The YAML config: its keys, how it is read, and the policy that it describes."""

from gateway.config.policy import policy_of
from gateway.config.reader import ConfigError, load, parse
from gateway.config.schema import Config

__all__ = ["Config", "ConfigError", "load", "parse", "policy_of"]
