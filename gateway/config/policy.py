"""The scheduler's parts, as a config asks for them. The gateway and the simulator both start here."""

from dataclasses import replace

from gateway.config.schema import Config, UsersConfig
from policies import (
    PREDICTORS,
    Cost,
    Drr,
    Fcfs,
    Lcf,
    Limits,
    Order,
    Policy,
    Preemption,
    Priority,
    Tenant,
    Vtc,
)

_UNSET = UsersConfig()


def policy_of(config: Config) -> Policy:
    cost, pausing = config.cost, config.preemption
    orders: dict[str, Order] = {
        "vtc": Vtc(),
        "lcf": Lcf(),
        "drr": Drr(config.quantum),
        "fcfs": Fcfs(),
        "rpm": Fcfs(),
    }
    return Policy(
        order=orders[config.policy],
        cost=Cost(
            input=cost.input,
            output=cost.output,
            input_output=cost.input_output,
            output_squared=cost.output_squared,
            request=cost.request,
        ),
        cached_input=cost.cached_input / cost.input if cost.cached_input is not None and cost.input else 1,
        predictor=PREDICTORS[config.predictor],
        burst=config.burst,
        headroom=config.headroom,
        stagger=config.stagger,
        preemption=Preemption(after_s=pausing.after, most_pauses=pausing.max_pauses)
        if pausing.enabled
        else None,
        max_idle_tenants=config.limits.tenants,
        overtake=config.overtake if config.policy == "vtc" else 0,  # The others are baselines.
        longest_cold_wait_s=min(
            Policy().longest_cold_wait_s, min(queue_timeout(config, each) for each in Priority) / 2
        ),
        guarantee=config.classes.guarantee,
    )


def apply_settings(tenant: Tenant, config: Config) -> None:
    defaults = config.tenant_defaults
    own = config.tenants.get(tenant.name, defaults)
    policy_rpm = config.rpm if config.policy == "rpm" else None
    tenant.weight = own.weight or defaults.weight or 1
    tenant.priority = Priority[(own.priority or defaults.priority or "normal").upper()]
    tenant.min_tokens_per_second = own.min_tokens_per_second or defaults.min_tokens_per_second or 0
    tenant.limits = Limits(
        concurrency=own.max_concurrency or defaults.max_concurrency,
        requests_per_minute=own.requests_per_minute or defaults.requests_per_minute or policy_rpm,
        tokens_per_minute=own.tokens_per_minute or defaults.tokens_per_minute,
        output_tokens=own.max_output_tokens or defaults.max_output_tokens,
    )


def queue_timeout(config: Config, priority: Priority) -> float:
    classes = config.classes
    own = (classes.high_queue_timeout, classes.normal_queue_timeout, classes.low_queue_timeout)[priority]
    return own or config.timeouts.queue


def users_of(config: Config, tenant: str) -> UsersConfig:
    defaults = config.tenant_defaults.users
    if tenant not in config.tenants or (own := config.tenants[tenant].users) == _UNSET:
        return defaults
    return replace(defaults, **{name: value for name, value in vars(own).items() if value is not None})


def user_limits(config: Config, tenant: str) -> Limits:
    users = users_of(config, tenant)
    return Limits(
        concurrency=users.max_concurrency,
        requests_per_minute=users.requests_per_minute,
        tokens_per_minute=users.tokens_per_minute,
    )


def has_private_cache(config: Config, tenant: str) -> bool:
    own = config.tenants.get(tenant, config.tenant_defaults).private_cache
    return bool(config.tenant_defaults.private_cache if own is None else own)
