"""Estimates of Llama-3.1-8B in bfloat16 on three cards. vLLM's environment imports this too."""

from typing import NamedTuple


class Pace(NamedTuple):
    weights_s: float
    """Every step reads the weights."""
    read_s: float
    """Every sequence in a step reads this long for each token of its context."""
    token_s: float
    """Every token computed costs this."""
    attend_s: float
    """And this for each token before it."""
    kv_tokens: int
    step_tokens: int


PACES = {
    # A roofline: 16 GB and 131 kB a token at 0.75 TB/s; 16 GFLOP and 0.52 MFLOP at 180 TFLOP/s.
    "l40s": Pace(22e-3, 0.175e-6, 90e-6, 3.5e-9, 192_000, 2048),
    # From NVIDIA's kernel timings (aiconfigurator-core 0.12.0), which leave out sampling and the scheduler.
    "a100": Pace(10.8e-3, 0.100e-6, 54.7e-6, 2.98e-9, 467_000, 2048),
    "h100": Pace(5.5e-3, 0.054e-6, 19.2e-6, 0.79e-9, 467_000, 8192),
}
