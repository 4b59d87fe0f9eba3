"""Public formats, JSON, several files, units of time, and the columns of a run."""

import gzip
import json
from dataclasses import astuple

import pytest
from pytest import approx

from evaluation.columns import Hints
from evaluation.runs import EvaluationError, Request, write_run
from evaluation.traces import read_trace, read_traces
from tests.support.processes import ROOT

PUBLIC = ROOT.parent / "shared/traces"
needs_public = pytest.mark.skipif(not PUBLIC.exists(), reason="the public traces are not in ../shared/traces")
AZURE = "TIMESTAMP,ContextTokens,GeneratedTokens\n"
OWN = "tenant,arrival_s,input_tokens,output_tokens"


@pytest.fixture
def write(tmp_path):
    def write(content, name="t.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def lines(*entries):
    return "".join(json.dumps(entry) + "\n" for entry in entries)


def mooncake(*rows):
    keys = ("timestamp", "input_length", "output_length", "hash_ids")
    return lines(*(dict(zip(keys, row, strict=True)) for row in rows))


def timed(column, *times):
    return f"user,{column},input,output\n" + "".join(f"a,{time},1,1\n" for time in times)


def brief(requests):
    return [(each.tenant, each.arrival_s, each.input_tokens, each.output_tokens) for each in requests]


OPENAI = [
    {"created": 1790000000 + at, "usage": {"prompt_tokens": prompt, "completion_tokens": reply}}
    for at, prompt, reply in [(0, 700, 5), (3, 600, 0)]
]
FORMATS = {
    "azure": AZURE + "2023-11-16 18:00:01.5000000,700,5\n2023-11-16 18:00:04.5000000,600,0\n",
    "burstgpt": "Timestamp,Model,Request tokens,Response tokens,Total tokens,Log Type\n"
    "45000,ChatGPT,700,5,705,Conversation log\n45003,GPT-4,600,0,600,API log\n",
    "mooncake": mooncake((0, 700, 5, [0, 1]), (3000, 600, 0, [0, 2])),
    "nested lines": lines(*OPENAI),
    "array": json.dumps(OPENAI, indent=2),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzipped"])
@pytest.mark.parametrize("form", FORMATS)
def test_a_format_is_known_by_its_content_and_the_file_is_the_tenant(write, form, pack):
    path = write(pack(FORMATS[form].encode()), "chat.data")
    assert brief(read_trace(path)) == [("chat", 0, 700, 5), ("chat", 3, 600, 0)]


def test_files_on_a_calendar_keep_their_distance_and_others_start_with_them(write):
    late = write(gzip.compress(f"{AZURE}2023-11-16 18:01:00,1,1".encode()), "late.csv.gz")
    early = write(f"{AZURE}2023-11-16 18:00:00,2,2", "early.csv")
    relative = write(mooncake((500, 3, 3, [0])), "kimi.jsonl")
    assert brief(read_traces([late, early, relative])) == [
        ("early", 0, 2, 2),
        ("kimi", 0.5, 3, 3),
        ("late", 60, 1, 1),
    ]


def test_files_with_one_stem_share_neither_a_tenant_nor_a_prefix(write):
    paths = [write(FORMATS["mooncake"], name) for name in ("a/t.jsonl", "b/t.jsonl", "c/t.json", "c/t.jsonl")]
    requests = read_traces(paths)
    assert {each.tenant for each in requests} == {"a/t", "b/t", "t#3", "t#4"}
    assert len({each.prefix[0] for each in requests}) == 4


def test_hash_ids_become_shared_parts_that_fit_the_input(write):
    rows = [(0, 700, 1, [0, 1]), (1, 1024, 1, [0, 2.0, 3]), (2, 2000, 1, [0]), (3, 9, 1, [])]
    requests = read_trace(write(mooncake(*rows), "my trace.jsonl"))
    assert [[tokens for _, tokens in each.prefix] for each in requests] == [[512, 188], [512, 512], [512], []]
    assert requests[0].prefix[0] is requests[1].prefix[0]
    assert requests[0].prefix[1][0] != requests[1].prefix[1][0]
    write_run(requests, run := write("", "run.csv"))
    assert [each.prefix for each in read_trace(run)] == [each.prefix for each in requests]


def test_smaller_blocks_are_refused_until_their_size_is_given(write):
    path = write(mooncake((0, 70, 1, [0, 1, 2, 3, 4]), (2, 16, 1, [0])))
    with pytest.raises(EvaluationError, match=r":1: hash_ids has 5 ids for 70 tokens.*--block-tokens"):
        read_trace(path)
    first, second = read_trace(path, hints=Hints(block_tokens=16))
    assert ([tokens for _, tokens in first.prefix], second.arrival_s) == ([16, 16, 16, 16, 6], 2)


def test_chosen_columns_come_before_the_usual_ones(write):
    path = write("user,caller,Sent At (ms),in,out\nann,acme,0,1,2\nbob,acme,1500,3,4\n")
    with pytest.raises(EvaluationError, match=r"--column arrival_s=NAME \(it has 'user', 'caller'"):
        read_trace(path)
    columns = {"tenant": "caller", "arrival_s": "sent at (ms)", "input_tokens": "in", "output_tokens": "out"}
    requests = read_trace(path, hints=Hints(columns=columns))
    assert brief(requests) == [("acme", 0, 1, 2), ("acme", 1.5, 3, 4)]
    assert not requests[0].caller
    with pytest.raises(EvaluationError, match="there is no column 'team' for tenant"):
        read_trace(path, hints=Hints(columns=columns | {"tenant": "team"}))


@pytest.mark.parametrize(
    ("column", "times", "unit"),
    [
        *(("timestamp", [1790000000 * 10**n, 17900000015 * 10**n // 10], None) for n in (3, 6, 9)),
        ("arrival_s", [1790000000000, 1790000001500], None),
        ("Time (ms)", [0, 1500], None),
        ("timestamp_us", [0, 1500000], None),
        ("time_us", [2000000000, 2001500000], None),
        ("time", ["0 ms", "1500ms"], None),
        ("time", [0, 1500], "ms"),
        ("time", [0, 1500000000], "ns"),
        ("time", [46082.5, 46082.5 + 1.5 / 86400], "days"),
        ("time", [46082.5, 46084], "s"),
    ],
)
def test_times_are_read_in_their_unit(write, column, times, unit):
    requests = read_trace(write(timed(column, *times)), hints=Hints(time_unit=unit))
    assert [each.arrival_s for each in requests] == approx([0, 1.5], abs=1e-4)


@pytest.mark.parametrize(
    ("column", "times", "message"),
    [
        ("time", [0, 500, 1000], "8.3 minutes apart.*milliseconds.*--time-unit"),
        ("time", [0, 500000, 1000000], "days apart.*microseconds.*--time-unit"),
        ("time", [1000000000, 1000500000], "days apart.*microseconds.*--time-unit"),
        ("time", [46082.5, 46082.50002], "serial dates.*--time-unit days"),
        ("arrival_s", [46082.5, 46082.50002], "serial dates.*--time-unit days"),
        ("arrival_s", [1790000000, 1790000000500], "mixes units"),
        ("arrival_s", [5, "2026-03-01 10:00:00"], "dates with other times"),
        ("time", [20260301100000, 20260301100001], "after the year 2100"),
        ("time", ["1.79E+12", "1.79E+12"], ":2: .*lost its last digits"),
    ],
)
def test_times_that_could_be_misread_are_refused_with_the_cause(write, column, times, message):
    with pytest.raises(EvaluationError, match=message):
        read_trace(write(timed(column, *times)))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (timed("time", 0, 20, 40), "read in seconds, which span 40 s; for milliseconds, give --time-unit ms"),
        ("team,arrival_s,input,output\na,0,1,1", "it is one tenant, t; if a column names tenants"),
        (f"{OWN},conversation\na,0,1,1,c", "give --column conversation="),
    ],
)
def test_what_is_assumed_is_told(write, content, note):
    notes = []
    read_trace(write(content), hints=Hints(tell=notes.append))
    assert len(notes) == 1
    assert note in notes[0]


def test_every_field_of_a_run_reads_back(write):
    prefix = (("-system", 100), ("doc:7", 50))
    requests = [
        Request("a", 0, 200, 9, 64, 1, 2, prefix, "=1", "NA", 1.25, 0, cancelled=True),
        Request("a", 1.234, 300, 9, first_token_s=2, finished_s=3, cached_tokens=150),
        Request("b", 2, 5, 5, cancelled=True),
    ]
    write_run(requests, path := write(""))
    assert list(map(astuple, read_trace(path))) == list(map(astuple, requests))


def test_a_prefix_is_cut_to_the_input_that_the_server_counted(write):
    write_run([Request("a", 0, 120, 1, None, 1, 2, (("x", 100), ("y", 50), ("z", 5)))], path := write(""))
    assert read_trace(path)[0].prefix == (("x", 100), ("y", 20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{OWN},prefix\na,0,9,1,system", ":2: prefix 'system' must be parts written as name:tokens"),
        (f"{OWN},prefix\na,0,9,1,x:5 y:5", ":2: prefix has 10 tokens, and input_tokens, .* has 9"),
        (f"{OWN},cached_tokens\na,0,9,1,10", ":2: cached_tokens has 10 tokens"),
        (f"{OWN},pause_s\na,0,9,1,-1", ":2: pause_s '-1' is not a time of 0 or more"),
        (f"{OWN},cancelled\na,0,9,1,maybe", ":2: cancelled 'maybe' must be 1 or true"),
        (mooncake((0, 9, 1, [[1]])), ":1: hash_ids must be a list"),
        (lines(OPENAI[0] | {"user": "a"}, OPENAI[1]), ":2: it has no user, which other lines have"),
        (lines(OPENAI[0], 7, OPENAI[1]), ":2: it is not a JSON object"),
        (lines(OPENAI[0], {"created": 1}), ":2: the object has no column for input_tokens, output_tokens"),
        (gzip.compress(FORMATS["azure"].encode())[:-9], "gzip data is damaged or cut short"),
        ("# March\n" + FORMATS["mooncake"], ":1: it is not a JSON object$"),
        ("time;input;output\n5;1;1\n1.185;1;1", ":3: arrival_s '1.185' could be read in two ways"),
        (b"PK\x03\x04\0\0", "it is a zip archive or a workbook"),
        (OWN + "\na,0,x,1" * 5000, "and at least 990 more"),
    ],
    ids=range(14),
)
def test_a_mistake_is_named(write, content, message):
    with pytest.raises(EvaluationError, match=message):
        read_trace(write(content))


def test_the_usage_log_tells_who_left_and_what_was_cached(write):
    unserved = {"tenant": "a", "arrival_s": 1790000000.5, "first_token_s": None, "finished_s": None}
    unserved |= {"input_tokens": 0, "cached_tokens": 0, "output_tokens": 0}
    served = unserved | {"first_token_s": 1790000001, "finished_s": 1790000002, "input_tokens": 90}
    unserved |= {"expected_input_tokens": 7, "expected_output_tokens": 8}
    log = lines(
        served | {"outcome": "complete", "cached_tokens": 64},
        served | {"outcome": "cancelled"},
        unserved | {"outcome": "cancelled"},
        unserved | {"outcome": "rejected"},
    )
    assert [(each.cancelled, each.input_tokens, each.cached_tokens) for each in read_trace(write(log))] == [
        (False, 90, 64),
        (True, 90, 0),
        (True, 7, None),
        (False, 7, None),
    ]


@needs_public
def test_the_azure_traces_are_two_tenants_on_one_calendar():
    requests = read_traces(sorted(PUBLIC.glob("Azure*.csv")))
    code = [each for each in requests if each.tenant == "AzureLLMInferenceTrace_code"]
    assert (len(requests), len(code)) == (2000, 1000)
    assert brief(requests)[0] == ("AzureLLMInferenceTrace_conv", 0, 374, 44)
    assert (code[0].arrival_s, code[0].input_tokens) == (approx(77.29937), 4808)


@needs_public
def test_the_mooncake_trace_is_in_milliseconds_and_its_parts_make_up_its_prompts():
    requests = read_trace(PUBLIC / "conversation_trace.jsonl")
    assert (len(requests), requests[-1].arrival_s) == (1000, 330)
    assert all(sum(tokens for _, tokens in each.prefix) == each.input_tokens for each in requests)
    assert len({each.prefix[0] for each in requests}) == 1
