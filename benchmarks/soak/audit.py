"""Holds the gateway's books against what its callers saw and its servers made."""

from collections import Counter, defaultdict

from benchmarks.soak.stories import FEW_TOKENS, TENANTS

_BAD_BODY = ("invalid_request", "body_too_large")
_NO_ROOM_OR_NO_SERVER = (429, 503)


class Audit:
    def __init__(self):
        self.faults = []
        self.figures = {}
        self.outcomes = Counter()
        self.refused = 0

    def expect(self, holds, fault):
        if not holds:
            self.faults.append(fault)

    def compare(self, stories, lines, metrics, status):
        expect = self.expect
        by_id = {line["id"]: line for line in lines}
        by_guest = {line["tenant"]: line for line in lines if line["tenant"] not in TENANTS}
        expect(len(by_id) == len(lines), "a request is in the usage log twice")
        counted, tokens = Counter(), Counter()
        for sample in metrics:
            if sample.name == "fairgate_requests_total":
                counted[sample.labels["outcome"], sample.labels["reason"]] += int(sample.value)
            elif sample.name == "fairgate_tokens_total":
                tenant = sample.labels["tenant"]
                tokens[tenant if tenant in TENANTS else "guests", sample.labels["kind"]] += sample.value
        owed = sum(story.kind != "leaves_in_headers" for story in stories)
        expect(counted.total() == owed, f"{owed} requests have {counted.total()} outcomes in the metrics")
        logged = Counter((line["outcome"], line["reason"] or "") for line in lines)
        for ending in counted | logged:
            # A request that ends before it is sized is counted, but not logged.
            may_lack = ending[0] == "rejected" or ending == ("cancelled", "caller_left")
            agree = logged[ending] <= counted[ending] if may_lack else logged[ending] == counted[ending]
            expect(agree, f"{ending}: {counted[ending]} in the metrics and {logged[ending]} in the log")

        billed, errors, matched = Counter(), defaultdict(list), 0
        for story in stories:
            expect(story.status != 500 or story.last_fault == "500", f"a 500 of the gateway's: {story}")
            line = by_id.get(story.id) or by_guest.get(story.tenant)
            self._check_it_waited(story, line)
            if not line:
                expect(story.made is None and story.status != 200, f"not in the usage log: {story}")
                continue
            matched += 1
            for kind in ("input", "output"):
                billed[story.tenant if story.tenant in TENANTS else "guests", kind] += line[f"{kind}_tokens"]
            self._check_bill(story, line, errors)
        expect(matched == len(lines), f"{len(lines) - matched} lines of the usage log match no request")
        expect(+billed == +tokens, f"the log has {billed}, and the metrics {tokens}")
        for (tenant, kind), total in billed.items():
            shown = status["tenants"][tenant][f"{kind}_tokens"] if tenant in TENANTS else total
            expect(shown == total, f"{tenant} has {total} {kind} tokens in the log and {shown} in the status")
        self.outcomes = counted
        self.figures |= {"outcomes": counted.total(), "usage log lines": len(lines)}
        good = [story for story in stories if story.is_good]
        self.figures |= {
            "good requests": len(good),
            "good requests that failed": dict(Counter(each.last_fault for each in good if not each.whole)),
            "streams served after filler": sum(story.filled and story.whole for story in good),
            "refused while waiting": self.refused,
        }
        for name, each in errors.items():
            self.figures[name] = f"{len(each)}, output off by {sum(each)} in all and {max(each)} at most"

    def _check_it_waited(self, story, line):
        """Every outage is shorter than the grace period, so none is a reason to turn a request away.

        The log is read too, as a stream that has had filler shows its caller status 200.
        """
        line = line or {"status": None, "outcome": None}
        refused = (
            story.status in _NO_ROOM_OR_NO_SERVER
            or line["status"] in _NO_ROOM_OR_NO_SERVER
            or (line["outcome"] == "rejected" and line["reason"] not in _BAD_BODY)
            or (story.is_good and not story.whole and story.last_fault == "full")
            or (story.is_good and not story.whole and story.last_fault is None and story.made is None)
        )
        self.refused += refused
        self.expect(not refused, f"refused while waiting: {story} {line}")

    def _check_bill(self, story, line, errors):
        inputs, outputs = line["input_tokens"], line["output_tokens"]
        error = abs(outputs - (story.made or 0))
        if story.whole or line["outcome"] == "complete":
            name, right = "complete", line["outcome"] == "complete" and inputs == story.inputs and not error
        elif line["outcome"] in ("refused", "rejected") or (line["outcome"] == "failed" and not outputs):
            self.expect(not inputs and not outputs, f"should be free: {story} {line}")
            self.expect(story.status != 200 or not story.made, f"should not be free: {story} {line}")
            return
        elif story.streams:
            # A stay on a server that died is free, and its caller may leave before the next one.
            died = story.near_a_kill or story.last_fault == "killed"
            unsent = not inputs and (story.made is None or (story.made == 0 and died))
            name, right = "cut streams", error <= FEW_TOKENS and (unsent or inputs == story.inputs)
        else:  # The output of an abandoned whole reply is never seen, and is estimated from the time spent.
            name, right = "abandoned whole replies", outputs <= story.outputs
        errors[name].append(error)
        self.expect(right, f"wrongly charged: {story} {line}")
