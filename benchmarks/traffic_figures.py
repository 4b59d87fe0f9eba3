"""The figures of a run of today's traffic, live or simulated, and the tables that show them."""

import math
import statistics
from collections import Counter

QUIET = "quiet"
ROUTES = {"direct": "Direct", "gateway": "Fairgate", "kvwarden": "kvwarden"}


def summary(requests, start_s, end_s):
    """What happened between two moments. A wait that is still open at the end counts as far as it got."""
    done = [
        each
        for each in requests
        if each.finished_s is not None and start_s <= each.finished_s <= end_s and not each.cancelled
    ]
    waits = [
        _waited_until(each, end_s) - each.arrival_s
        for each in requests
        if each.tenant == QUIET and not _refused(each) and _waited_until(each, end_s) >= start_s
    ]
    speeds = [
        (each.output_tokens - 1) / (each.finished_s - each.first_token_s)
        for each in done
        if each.tenant == QUIET and each.finished_s > each.first_token_s
    ]
    turns = Counter(each.tenant for each in done)
    talkers = sorted({each.tenant for each in requests if each.conversation})
    return {
        "requests_s": (len(done) - turns[QUIET]) / (end_s - start_s),
        "wait_p50": _quantile(waits, 0.5),
        "wait_p95": _quantile(waits, 0.95),
        "speed": _quantile(speeds, 0.5),
        "refused": sum(map(_refused, requests)),
        "turns_s": {tenant: turns[tenant] / (end_s - start_s) for tenant in talkers},
        "longest_wait": max(_turn_waits(requests, start_s, end_s), default=None),
    }


def cached_part(requests, start_s, end_s):
    """Counted as vLLM's metrics count it: over the prompts whose first token came between two moments."""
    read = [each for each in requests if start_s <= (each.first_token_s or math.inf) <= end_s]
    return sum(each.cached_tokens or 0 for each in read) / max(sum(each.input_tokens for each in read), 1)


def _refused(request):
    return request.first_token_s is None and not request.cancelled


def _waited_until(request, end_s):
    return end_s if request.first_token_s is None else min(request.first_token_s, end_s)


def _turn_waits(requests, start_s, end_s):
    """A refusal does not end a wait, or refusing would look better than queueing."""
    since = {}
    for each in requests:
        if each.conversation:
            since.setdefault(key := (each.tenant, each.caller or each.conversation), each.arrival_s)
            if not _refused(each):
                began, until = since.pop(key), _waited_until(each, end_s)
                if until >= start_s:
                    yield until - began
    yield from (end_s - began for began in since.values())


def _quantile(values, part):
    return sorted(values)[int(len(values) * part)] if values else None


def medians(summaries):
    """Of each figure over several seeds. Refusals are added up, so that a median hides none."""
    figures = {}
    for name, first in summaries[0].items():
        values = [each[name] for each in summaries if each[name] is not None]
        if isinstance(first, dict):
            figures[name] = medians(values)
        else:
            figures[name] = (sum if name == "refused" else statistics.median)(values) if values else None
    return figures


def live_table(rows):
    """`rows` holds figures by (workload, route)."""
    header = ["Workload", "Route", "Requests/s", "Of direct", "Quiet wait p50 / p95, s", "Quiet tokens/s"]
    lines = [[*header, "Cached", "Refused", "Turns/s", "Longest turn wait, s"]]
    for (workload, route), row in rows.items():
        direct = rows.get((workload, "direct"), {})
        lines.append(
            [
                f"`{workload}`",
                ROUTES.get(route, route),
                f"{row['requests_s']:.2f}",
                _cell(_ratio(row, direct, "requests_s"), ".0%"),
                _waits(row),
                _cell(row["speed"], ".1f"),
                f"{row['cached']:.0%}",
                str(row["refused"]),
                ", ".join(f"{tenant} {rate:.2f}" for tenant, rate in row["turns_s"].items()),
                _cell(row["longest_wait"], ".0f"),
            ]
        )
    return _markdown(lines)


def comparison_table(live, simulated):
    header = ["Workload", "Route", "Requests/s, live", "Simulated", "Ratio"]
    lines = [
        [*header, "Quiet wait p50 / p95, live", "Simulated", "Ratio of p50", "Cached, live", "Simulated"]
    ]
    for (workload, route), row in simulated.items():
        real = live[workload, route]
        lines.append(
            [
                f"`{workload}`",
                ROUTES.get(route, route),
                *(f"{each['requests_s']:.2f}" for each in (real, row)),
                _cell(_ratio(row, real, "requests_s"), ".2f"),
                *map(_waits, (real, row)),
                _cell(_ratio(row, real, "wait_p50"), ".2f"),
                *(f"{each['cached']:.0%}" for each in (real, row)),
            ]
        )
    return _markdown(lines)


def _ratio(row, base, name):
    return row[name] / base[name] if row[name] is not None and base.get(name) else None


def _waits(row):
    waits = row["wait_p50"], row["wait_p95"]
    return "" if None in waits else " / ".join(format(wait, ".2f" if wait < 10 else ".1f") for wait in waits)


def _cell(value, spec):
    return "" if value is None else format(value, spec)


def _markdown(lines):
    header, *rows = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(lines[0]) + "|", *rows])
