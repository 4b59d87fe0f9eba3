"""Which column of a trace holds which field of a request, and what the user has said about the file."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

REQUIRED = ("arrival_s", "input_tokens", "output_tokens")
TIMES = ("arrival_s", "first_token_s", "finished_s")
MOONCAKE_BLOCK_TOKENS = 512

_ARRIVALS = (
    "arrival",
    "arrivaltime",
    "timestamp",
    "time",
    "arrivedat",
    "starttime",
    "createdat",
    "created",
    "ts",
)
_UNIT_WORDS = {
    "s": ("s", "sec", "secs", "seconds"),
    "ms": ("ms", "millis", "milliseconds"),
    "us": ("us", "µs", "μs", "micros", "microseconds"),
    "ns": ("ns", "nanos", "nanoseconds"),
}
_UNIT_OF = {stem + word: unit for stem in _ARRIVALS for unit, words in _UNIT_WORDS.items() for word in words}

# Where a file has several of a field's names, the first is taken.
SPELLINGS = {
    "tenant": ("tenant", "tenantid", "client", "user"),
    "arrival_s": ("arrivals", *_ARRIVALS[:4], *_UNIT_OF, *_ARRIVALS[4:]),
    "input_tokens": (
        *("inputtokens", "prompttokens", "contexttokens", "requesttokens", "inputlength"),
        *("usageinputtokens", "usageprompttokens", "input"),
    ),
    "output_tokens": (
        *("outputtokens", "completiontokens", "generatedtokens", "responsetokens", "outputlength"),
        *("usageoutputtokens", "usagecompletiontokens", "output"),
    ),
    "max_tokens": ("maxtokens",),
    "first_token_s": ("firsttokens", "firsttoken"),
    "finished_s": ("finisheds", "finished"),
    "prefix": ("prefix",),
    "hash_ids": ("hashids",),
    "user": ("user",),
    "priority": ("priority",),
    "caller": ("caller",),
    "conversation": ("conversation",),
    "pause_s": ("pauses",),
    "cached_tokens": ("cachedtokens", "usageprompttokensdetailscachedtokens"),
    "cancelled": ("cancelled", "canceled"),
}


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What a file does not say about itself."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The column for a field. An empty name leaves the field unread."""
    time_unit: str | None = None
    block_tokens: int = MOONCAKE_BLOCK_TOKENS
    """The tokens that each of `hash_ids` stands for."""
    tell: Callable[[str], None] = lambda note: None
    """Is told what the reader had to assume."""


def plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def find_columns(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """The places of each field that the header has. A chosen name comes before the usual ones."""
    places: dict[str, list[int]] = {}
    for place, name in enumerate(header):
        places.setdefault(plain(name), []).append(place)
    taken = {plain(name) for name in chosen.values()}
    found = {}
    for name, usual in SPELLINGS.items():
        names = [each for each in usual if each in places and each not in taken]
        if name in chosen and plain(chosen[name]) in places:
            names.insert(0, plain(chosen[name]))
        if names and chosen.get(name) != "":
            found[name] = places[names[0]]
    if "user" in found and found["user"] == found.get("tenant"):  # With no tenant column, it is that.
        del found["user"]
    return found


def unit_in_name(column: str) -> str | None:
    """As in `arrival_s`, `Time (ms)` or `sentAtMillis`."""
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).lower())
    last = (unit for unit, names in _UNIT_WORDS.items() if words[1:] and words[-1] in names)
    return next(last, None)


def publisher(names: Mapping[str, str]) -> str | None:
    """The public format that has these columns, given by field."""
    formats = {
        ("timestamp", "contexttokens", "generatedtokens"): "Azure",
        ("timestamp", "requesttokens", "responsetokens"): "BurstGPT",
        ("timestamp", "inputlength", "outputlength"): "Mooncake" if "hash_ids" in names else None,
    }
    arrival, prompt, reply = (plain(names.get(name, "")) for name in REQUIRED)
    return formats.get((arrival, prompt, reply))
