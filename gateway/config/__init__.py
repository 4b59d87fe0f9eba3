"""The YAML config: its keys, how it is read, and the policy that it describes."""

from gateway.config.policy import apply_settings, policy_of
from gateway.config.reader import ConfigError, load, parse
from gateway.config.schema import Config

__all__ = ["Config", "ConfigError", "apply_settings", "load", "parse", "policy_of"]
