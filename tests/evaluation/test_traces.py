import pytest

from evaluation.runs import EvaluationError, Request, write_run
from evaluation.traces import read_trace

HEADER = "tenant,arrival_s,input_tokens,output_tokens\n"
CLEAN = HEADER + "zoë,0,1200,5\n007,1.5,30,6\n"


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return [
        (r.tenant, r.arrival_s, r.input_tokens, r.output_tokens)
        for r in read_trace(tmp_path / "t.csv", **options)
    ]


def dated(first, second):
    return f'{HEADER}zoë,"{first}",1200,5\n007,"{second}",30,6\n'


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "old mac": CLEAN.replace("\n", "\r"),
    "european": "sep=;\ntenant;arrival_s;input_tokens;output_tokens\nzoë;0;1.200;5\n007;1,5;30;6\n",
    "title, blanks, order": "Traffic, March\n\nOutput Tokens, TENANT ,note,Input-Tokens,Arrival (s)\n"
    '6,007,x,30.0,1.5\n,,,,\n\n5, zoë,"a, b","1,200",0,\n',
    "iso": dated("2026-03-01T23:59:59Z", "2026-03-02T01:00:00.5+01:00"),
    "american": dated("3/13/2026 11:59:59 PM", "3/14/2026 12:00:00.5 AM"),
    "day first": dated("31.03.2026 23:59:59", "01.04.2026 00:00:00.5"),
    "units": dated("０", "1.5 s"),
    "epoch": dated(1772409599, 1772409600.5),
    "clock": dated("09:00:00", "09:00:01.5"),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_trace_as_people_save_it_reads_like_a_clean_one(tmp_path, form):
    assert read(tmp_path, FORMS[form]) == [("zoë", 0, 1200, 5), ("007", 1.5, 30, 6)]


def test_a_code_page_is_read_once_it_is_named(tmp_path):
    with pytest.raises(EvaluationError, match=r"line 2 is not UTF-8.*--encoding"):
        read(tmp_path, CLEAN.encode("cp1252"))
    assert read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252")[0][0] == "zoë"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "a,2,many,1\n", ":4: input_tokens 'many' is not a whole number"),
        (CLEAN + "a,2,-1,1\n", ":4: input_tokens '-1'"),
        (CLEAN + "\na,nan,1,1\n", ":5: arrival_s 'nan'"),
        (CLEAN + "a,2,1\n", ":4: output_tokens is empty"),
        (CLEAN + "a,2,5,1,1\n", ":4: it has 5 cells"),
        (CLEAN + "a,2,1.000,1\n", ":4: input_tokens '1.000' could be read in two ways"),
        (dated("01/02/2026 10:00", "02/02/2026 10:00"), ":2: .* the day or the month first"),
        ("tenant,arrival_s,input_tokens\na,0,1\n", ":1: the header has no column for output_tokens"),
        (CLEAN + "Total,1.5,1230,11\n", ":4: it is the total"),
        (HEADER, "no requests"),
        ('{"tenant": "a"\n', ":1: it is not a JSON object"),
    ],
)
def test_what_cannot_be_read_is_an_error_with_its_line(tmp_path, content, message):
    with pytest.raises(EvaluationError, match=message):
        read(tmp_path, content)


def test_a_run_file_reads_back_and_no_name_in_it_is_a_formula(tmp_path):
    names = ["=cmd()", "-1", "'quoted", 'a,"b"', "NA"]
    write_run([Request(name, 1, 2, 3, 64, 4, 5) for name in names], tmp_path / "run.csv")
    assert not any(line.startswith(("=", "-")) for line in (tmp_path / "run.csv").read_text().splitlines())
    back = read_trace(tmp_path / "run.csv")
    assert [(each.tenant, each.max_tokens, each.finished_s) for each in back] == [
        (name, 64, 5) for name in names
    ]
