"""examples/interactions.py reads interactions as people save them, and says what it leaves out."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.cpu

EXAMPLE = Path(__file__).parents[2] / "examples" / "interactions.py"
EXPECTED = [[0, 1, 2, 0], [1]], ["x", "y", "z"]


def lines(form):
    events = zip("aabaa", "xyyzx", range(5), strict=True)
    return "\n".join(form.format(user=user, item=item, time=time) for user, item, time in events)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLE.parent)

    def read(text, encoding="utf-8", columns=None):
        (path := tmp_path / "clicks").write_bytes(text.encode(encoding))
        flag = {} if encoding.startswith("utf-8") else {"encoding": encoding}
        return runpy.run_path(str(EXAMPLE))["read"](path, columns, **flag)

    return read


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("", "{user} {item}"),
        ("\ufeffUser ID;Item ID\r\n", '"{user}";"{item}"\r'),
        ("item_id,time,user_id\n", "{item},{time},{user}"),
    ],
)
def test_interactions_as_people_save_them(header, form, read, capsys):
    assert read(header + lines(form)) == EXPECTED
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("opening", "form", "unread"),
    [
        ("Weekly clicks\nuser item\n", "{user} {item}", "1 (1 in all)"),
        ("Clicks in week 3\n\nuser,item\n", "{user},{item}", "1 (1 in all)"),
        ("Clicks;;\n;;\nMay, 2024;;\nitem;time;user\n", "{item};{time};{user}", "1, 3 (2 in all)"),
        (
            "By,me\nOn,Monday\nFrom,the shop\nuser,item,time\n",
            "{user},{item},{time}",
            "1, 2, 3 (3 in",
        ),
        ("sep=;\nClicks\n# of May\nuser;item\n", "{user};{item}", "2, 3 (2 in all)"),
    ],
)
def test_titles_above_the_header_are_skipped_and_named(opening, form, unread, read, capsys):
    assert read(opening + lines(form)) == EXPECTED
    assert f"not read: line {unread}" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("mark", ",;\t|")
@pytest.mark.parametrize("header", ["", "user{0}item\r\n"])
def test_excels_separator_line(header, mark, encoding, read, capsys):
    text = f"sep={mark}\r\n" + header.format(mark) + lines("{user}" + mark + "{item}\r")
    assert read(text, encoding) == EXPECTED
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("above", "line"),
    [(lines("{user},{item}") + "\n", 6), ("user,item\na,x\n", 3), ("a\n" * 101, 102)],
    ids=["rows", "another table", "many narrow rows"],
)
def test_data_above_a_header_is_refused(above, line, read):
    with pytest.raises(ValueError, match=f"line {line} is a header, but there is data above it"):
        read(above + "user,item\n" + lines("{user},{item}"))


@pytest.mark.parametrize("row", ["c,w", "#7,w"])
def test_a_row_that_passes_for_a_title_or_a_comment_is_named(row, read, capsys):
    assert read(f"{row}\nuser,item\n" + lines("{user},{item}")) == EXPECTED
    assert "not read: line 1 " in capsys.readouterr().err


@pytest.mark.parametrize("review", ["good; cheap", '"say ""hi"",\nb,w,ok"', '12" wide; good'])
def test_other_columns_may_hold_any_text(review, read):
    assert read("user,item,review\n" + lines("{user},{item}," + review)) == EXPECTED


def test_it_says_when_another_column_might_be_the_time(read, capsys):
    assert read("user,item,ordered_on\n" + lines("{user},{item},5")) == EXPECTED
    assert "the file's order holds" in capsys.readouterr().err


def test_an_error_counts_every_line_of_the_file(read):
    with pytest.raises(ValueError, match="line 6 must have a user and an item"):
        read('sep=,\nClicks\nuser,item,review\na,x,"two\nlines"\na,,\n')


def test_a_quote_that_never_closes_swallows_no_row_between_tabs(read):
    reviews = iter(['"Good', "ok", "ok", 'so so"', "ok"])
    rows = [f"{row}\t{next(reviews)}" for row in lines("{user}\t{item}").split("\n")]
    assert read("\n".join(["user\titem\treview", *rows])) == EXPECTED


@pytest.mark.parametrize("name", ["NA", "NULL"])
def test_lines_without_a_user_are_not_one_users(name, read, capsys):
    histories, _ = read(lines("{user},{item}") + f"\n{name},x\n{name},y\na,{name}")
    assert histories == [*EXPECTED[0], [0], [1]]
    assert "2 lines have NA, NULL or the like as their users" in capsys.readouterr().err


@pytest.mark.parametrize("columns", ["user,item", "user,item,time"])
@pytest.mark.parametrize("order", [list, lambda rows: sorted(rows, key=rows.index)])
def test_a_log_that_was_exported_twice(columns, order, read, capsys):
    form = ",".join(f"{{{name}}}" for name in columns.split(","))
    rows = lines(form).replace("a,x", "a,w", 1).split("\n")
    once = read("\n".join([columns, *rows]))
    assert read("\n".join([columns, *order(rows * 2)])) == once
    assert "5 lines repeat others" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["{user},{item}", '{{"user": "{user}", "item": "{item}"}}'])
def test_two_encodings_of_an_accent_are_one_name(form, read):
    accents = ["\\u00e9", "e\\u0301"] if form.startswith("{{") else ["\u00e9", "e\u0301"]
    assert read(lines(form).replace("a", accents[0], 2).replace("a", accents[1])) == EXPECTED


LOG = [
    (7, 30, 978300762),
    (8, 20, 978300769),
    (7, 10, 978300763),
    (7, 10, 978300760),
    (7, 20, 978300761),
]


def names_in(histories, names):
    return [[names[item] for item in history] for history in histories]


@pytest.mark.parametrize(
    "header, form, columns",
    [
        (
            "user_id:token\titem_id:token\trating:float\ttimestamp:float\n",
            "{0}\t{1}\t4.0\t{2}.0",
            None,
        ),
        ("", "{0}::{1}::4::{2}", None),
        ("", "{0}\t{1}\t4\t{2}", None),
        ("userId,movieId,rating,timestamp\n", "{0},{1},3.5,{2}", None),
        ("", '{{"asin": "{1}", "reviewerID": {0}, "text": "a, b", "unixReviewTime": {2}}}', None),
        ("", '{{"what": {1}, "who": {0}, "when": {2}}}', ["who", "what", "when"]),
        ("date,item,user\n", "2024-05-31T12:00:0{3}Z,{1},{0}", None),
        ("", "{1},{0},5.0,{2}", ["2", "1", "4"]),
        ("when;what;who\n", "{2};{1};{0}", ["who", "what", "when"]),
    ],
)
def test_logs_as_people_have_them_are_sorted_by_time(header, form, columns, read):
    text = header + "\n".join(form.format(*event, event[2] % 10) for event in LOG)
    assert names_in(*read(text, columns=columns)) == [["10", "20", "30", "10"], ["20"]]


@pytest.mark.parametrize(
    "header, form",
    [
        ("", "{1},{0},5.0,{2}"),
        ("who,what\n", "{0},{1}"),
        ("visitor,page\n", "v{0},p{1}"),
        ("visitor,session,item\n", "{0},{0},{1}"),
        ("", '{{"what": {1}, "who": {0}}}'),
        ("user,item,date\n", "{0},{1},01/02/2024"),
    ],
)
def test_what_is_ambiguous_names_the_flag(header, form, read):
    with pytest.raises(ValueError, match="--columns"):
        read(header + "\n".join(form.format(*event) for event in LOG))
