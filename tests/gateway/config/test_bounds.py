"""Without its limit, most files here would take hours, so no test needs a clock."""

import pytest
import yaml

from gateway.config import ConfigError, bounds, load, parse, reader
from gateway.config.values import RedisUrl

ITEMS = "over 1,000,000 keys and values once aliases and `<<` merges are expanded"
LONG = "x" * 60_000


def chain(length, link, first="{weight: 2}"):
    """Tenants that each refer to the one before, wherever `link` has an @."""
    rest = (f"  t{i}: &t{i} {link.replace('@', f'*t{i - 1}')}\n" for i in range(1, length))
    return f"tenants:\n  t0: &t0 {first}\n" + "".join(rest)


def times(count, item):
    return f"[{', '.join([item] * count)}]"


TOO_LARGE = {
    "merges": (chain(12, f"{{<<: {times(9, '@')}}}"), f"config:8: the file is {ITEMS}"),
    "repeated merge keys": (chain(40, "{<<: @, <<: @}"), ITEMS),
    "merges of nothing": (chain(12, f"{{<<: {times(9, '@')}}}", "{}"), ITEMS),
    "a long chain": (chain(2000, "{<<: @}"), ITEMS),
    "aliases": (chain(12, times(9, "@")), ITEMS),
    "wide aliases": (f"backends: [&b {{allow: {times(2000, 'GET /')}}}{', *b' * 2000}]", ITEMS),
    "a long value repeated": (f"backends: [&a {LONG}{', *a' * 2000}]", "64,000,000 characters"),
    "a long tag repeated": (f"%TAG ! {LONG}\n---\nbackends: {times(2000, '!a b')}", "64,000,000 characters"),
    "a long name repeated": (
        f"tenants: {{? {LONG} : {{api_keys: {list(range(2000))}}}}}",
        "64,000,000 characters",
    ),
    "a long value": (f"usage_log: {LONG * 2}", "over 65,536 characters"),
    "a list in itself": ("backends: &a [*a]", "inside its own anchor"),
    "a map in itself": ("tenants: &a {b: {<<: [*a, *a]}}", "inside its own anchor"),
    "nested brackets": ("[" * 100_000, "nested over 32 deep"),
    "nested blocks": ("- " * 100_000, "nested over 32 deep"),
    "a long text": ("#" * (8 * 2**20 + 1), "over 8 MiB"),
}


@pytest.mark.parametrize("libyaml", sorted({False, yaml.__with_libyaml__}))
@pytest.mark.parametrize("name", TOO_LARGE)
def test_a_config_past_a_limit_is_refused_with_the_cause_and_the_limit(name, libyaml, monkeypatch):
    monkeypatch.setattr(yaml, "__with_libyaml__", libyaml)
    text, message = TOO_LARGE[name]
    with pytest.raises(ConfigError, match=message):
        parse(text)


def test_a_huge_file_is_refused(tmp_path):
    with (file := tmp_path / "c.yaml").open("wb") as opened:
        opened.truncate(8 * 2**20 + 1)
    with pytest.raises(ConfigError, match="over 8 MiB"):
        load(file)


def test_an_alias_counts_as_exactly_what_it_stands_for(monkeypatch):
    texts = "tenants: {a: &a {weight: 2}, b: *a}", "tenants: {a: {weight: 2}, b: {weight: 2}}"
    monkeypatch.setattr(bounds, "MAX_ITEMS", 11)
    assert parse(texts[0]) == parse(texts[1])
    monkeypatch.setattr(bounds, "MAX_ITEMS", 10)
    for text in texts:
        with pytest.raises(ConfigError, match="over 10 keys"):
            parse(text)


def test_variables_count_towards_the_limits_and_are_expanded_once(monkeypatch):
    monkeypatch.setenv("LONG", LONG[:30_000])
    monkeypatch.setenv("LOOP", "${LOOP}${LOOP}")
    assert parse("usage_log: a${LOOP}b").usage_log == "a${LOOP}${LOOP}b"
    with pytest.raises(ConfigError, match=r"usage_log is over 65,536 characters once `\$\{VAR\}`"):
        parse("usage_log: " + "${LONG}" * 9000)
    monkeypatch.setattr(reader, "MAX_CHARACTERS", 100_000)
    with pytest.raises(ConfigError, match=r"over 100,000 characters once `\$\{VAR\}`"):
        parse("backends: {url: a, allow: " + times(4, "'GET /${LONG}'") + "}")


def test_a_report_is_short_however_many_and_long_the_mistakes():
    with pytest.raises(ConfigError) as caught:
        parse(chain(500, "{<<: *t0}", f"{{? {LONG} : 1}}"))
    *mistakes, last = str(caught.value).splitlines()
    assert len(mistakes) == 100
    assert all("is not a known key" in each and len(each) < 600 for each in mistakes)
    assert "over 100 mistakes" in last


def test_long_values_do_not_make_patterns_backtrack():
    with pytest.raises(ConfigError, match="must be a finite number"):
        parse(f"rpm: {'1' * 60_000} a b")
    assert RedisUrl().show(url := "redis" + "://" * 1_000_000) == url
    assert RedisUrl().show("redis://me:a@b@host?password=c&db=1") == "redis://***@host?password=***&db=1"


def test_thousands_of_tenants_may_share_an_anchor():
    tenants = parse(chain(3000, "{<<: *t0, max_concurrency: 4}")).tenants
    assert len(tenants) == 3000
    assert {each.weight for each in tenants.values()} == {2}


def test_a_chain_of_merges_is_not_nesting():
    assert parse(chain(300, "{<<: @}")).tenants["t299"].weight == 2


def test_merges_take_precedence_as_yaml_says():
    text = """tenants:
      a: &a {weight: 1, max_concurrency: 1}
      b: &b {<<: *a, weight: 2}
      c: &c {weight: 3, max_concurrency: 3, max_output_tokens: 3}
      d: {<<: [*b, *c]}
      e: {max_concurrency: 5, <<: [*c, *b]}
    """
    assert parse(text) == parse(yaml.safe_dump(yaml.safe_load(text)))
