"""The scheduler's parts, as a config asks for them. The gateway and the simulator both start here."""

from gateway.config.schema import Config
from policies import PREDICTORS, Cost, Policy, Vtc


def policy_of(config: Config) -> Policy:
    cost = config.cost
    return Policy(
        order=Vtc(),
        cost=Cost(
            input=cost.input,
            output=cost.output,
            input_output=cost.input_output,
            output_squared=cost.output_squared,
            request=cost.request,
        ),
        cached_input=cost.cached_input / cost.input if cost.cached_input is not None and cost.input else 1,
        predictor=PREDICTORS[config.predictor],
        max_idle_tenants=config.limits.tenants,
    )
