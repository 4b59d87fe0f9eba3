"""Predictors: how much output, per sequence, a tenant pays for on admission."""

from collections.abc import Callable
from statistics import fmean

from policies.lengths import Lengths
from policies.queueing.state import Account

Predictor = Callable[[Account, Lengths, Lengths], float]
"""Given the request, its tenant's recent lengths and everyone's."""

_TRUSTED_AFTER = 4


def predict_nothing(account: Account, own: Lengths, everyone: Lengths) -> float:
    return 0


def predict_last_five(account: Account, own: Lengths, everyone: Lengths) -> float:
    """The paper's predictor, which takes no notice of the request's limit."""
    return fmean(own.last_five) if own.last_five else 0


def predict_auto(account: Account, own: Lengths, everyone: Lengths) -> float:
    """The expected length under the request's limit: the tenant's own, or everyone's while it is new."""
    limit = account.demand.limit
    if (trust := own.count / _TRUSTED_AFTER) >= 1:
        return own.mean(limit)
    return trust * own.mean(limit) + (1 - trust) * everyone.mean(limit)


PREDICTORS: dict[str, Predictor] = {"auto": predict_auto, "last5": predict_last_five, "none": predict_nothing}
