"""What a request's tokens are worth: the service function h(input, output)."""

from collections.abc import Callable
from dataclasses import dataclass

CostFunction = Callable[[float, float], float]
"""Any h(input tokens, output tokens) that never falls when either grows."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Cost:
    """The paper's quadratic form. With the last three terms at 0 it is the linear cost."""

    input: float = 1
    output: float = 2
    input_output: float = 0
    output_squared: float = 0
    request: float = 0

    def __call__(self, input_tokens: float, output_tokens: float) -> float:
        per_output = self.output + self.input_output * input_tokens + self.output_squared * output_tokens
        return self.request + self.input * input_tokens + per_output * output_tokens
