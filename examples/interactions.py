"""Reads a log of users' interactions with items: CSV of any separator, or JSON lines.

A header names the columns, as in RecBole's .inter files or MovieLens' ratings.csv, and titles may
stand above it. Without one, a line is a user and an item, or else one of MovieLens' older ratings.
If there is a time, each user's items are sorted by it. If not, they stay in the file's order.
Lines that were exported more than once count once.
"""

import collections
import csv
import gzip
import itertools
import json
import math
import re
import sys
import unicodedata
from datetime import UTC, datetime
from pathlib import Path

# For each of the three columns: its plain name, and then others that it goes by
NAMES = {
    "user": ["user", "customer reviewer visitor session member uid"],
    "item": ["item", "movie product asin parentasin track article book sku iid"],
    "time": ["timestamp unixreviewtime", "time ts date datetime eventtime createdat"],
}
MISSING = {"NA", "N/A", "#N/A", "<NA>", "NULL", "null", "None", "NaN", "nan", "\\N"}
ADVICE = "name them with --columns USER ITEM [TIME], by their headers or by numbers from 1"
QUOTED = re.compile(r'(?<![^\t])"(?:[^"]|"")*"(?=[\t\n])')  # a whole field, between tabs
# A line, which goes on past any line break inside a quoted field
LINE = re.compile(r'(?:(?<![^\t;,|\n])(?:"[^"]*")+(?=[\t;,|\n])|.)*\n')


def read(path, columns=None):
    """Each user's items, as numbers from 0, and the items' names."""
    if columns and len(columns) not in (2, 3):
        raise ValueError("--columns takes the user's, the item's and perhaps the time's")
    data = Path(path).read_bytes()
    data = gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    text = unicodedata.normalize("NFC", re.sub(r"\r\n?", "\n", text)) + "\n"
    events, items, unnamed = {}, {}, collections.Counter()
    reader = from_json if re.match(r'\s*\[?\s*\{\s*"', text) else from_table
    for number, (user, item, *time) in reader(text, columns):
        if not (user and item):
            raise ValueError(f"line {number} must have a user and an item")
        if item in MISSING:
            unnamed["items, and are not read"] += 1
            continue
        if user in MISSING:  # nothing says that two such lines are one person's
            unnamed["users, and each is a user of its own"] += 1
            user = number
        seconds = as_seconds(time[0], number) if time else None
        events.setdefault(user, []).append((seconds, items.setdefault(item, len(items))))
    for outcome, count in unnamed.items():
        print(f"{count} lines have NA, NULL or the like as their {outcome}", file=sys.stderr)
    histories = as_histories(list(events.values()))
    if repeats := sum(map(len, events.values())) - sum(map(len, histories)):
        print(f"{repeats} lines repeat others, and are not read", file=sys.stderr)
    if not any(len(history) > 3 for history in histories):
        raise ValueError("no user has the 4 items that training, validation and test need")
    return histories, list(items)


def as_histories(users):
    """From each user's (time, item) pairs. A repeated line would put the test in the history."""
    if users and users[0][0][0] is not None:
        distinct = (dict.fromkeys(events) for events in users)
        return [[item for _, item in sorted(x, key=lambda event: event[0])] for x in distinct]
    # Without times, a repeat may be a second purchase, unless every line has as many.
    histories = [[item for _, item in events] for events in users]
    copies = math.gcd(*(n for history in histories for n in collections.Counter(history).values()))
    return [one_copy(history, copies) for history in histories]


def one_copy(history, copies):
    first = history[: len(history) // copies]
    return first if first * copies == history else history[::copies]


def places_in(header, columns):
    """Of the user, the item and any time, or None if these fields are no header."""
    if columns:
        return [header.index(x) for x in columns] if set(columns) <= set(header) else None
    names = [re.sub(r"(?<=...)id$", "", re.sub(r":\w+$|[ _-]", "", x.lower())) for x in header]
    found = {}
    for role, kinds in NAMES.items():
        matches = ([i for i, name in enumerate(names) if name in kind.split()] for kind in kinds)
        found[role] = next(filter(None, matches), [])
    if not (found["user"] and found["item"]):
        return None
    for role, places in found.items():
        if len(places) > 1:
            raise ValueError(
                f"the {role} may be {' or '.join(header[i] for i in places)}: {ADVICE}"
            )
    if not found["time"] and len(header) > 2:
        print(
            f"no column of times is known, so the file's order holds. Or {ADVICE}", file=sys.stderr
        )
    return [places[0] for places in found.values() if places]


def from_json(text, columns):
    """An object on each line, or one list of objects."""
    is_list, names = text.lstrip().startswith("["), None
    for number, line in enumerate(json.loads(text) if is_list else text.split("\n"), 1):
        if not (is_list or line.strip()):
            continue
        try:
            record = dict(line if is_list else json.loads(line))
        except (ValueError, TypeError):
            raise ValueError(f"line {number} is not a JSON object") from None
        if names is None:
            if (places := places_in(keys := list(record), columns)) is None:
                raise ValueError(
                    f"which of {', '.join(keys)} are the user and the item? Please {ADVICE}"
                )
            names = [keys[place] for place in places]
        yield number, [as_text(record.get(name)) for name in names]


def as_text(value):
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def from_table(text, columns):
    numbered = columns and all(each.isdecimal() and int(each) for each in columns)
    places, width, rows = rows_of(text, None if numbered else columns)
    if numbered:
        places, width = [int(each) - 1 for each in columns], None
    elif places is None and columns:
        raise ValueError(f"no header has the columns {', '.join(columns)}")
    elif places is None:
        places, width = without_header(text, rows)
    for number, fields in rows:
        if len(fields) < (width or max(places) + 1) or (width and any(fields[width:])):
            raise ValueError(f"line {number} must have a user and an item, got {fields!s:.60}")
        yield number, [fields[place] for place in places]


def rows_of(text, columns):
    """The header's places and width, and each row's line and fields. It says what it leaves out."""
    marks, places, width, rows, unread, end = ["::", *"\t;,|"], None, None, [], [], 0
    for line in lines_of(text):
        number, end = end + 1, end + line.count("\n")
        if not rows and (hint := re.fullmatch(r"(?i)sep=(.)[\s;,]*", line)):  # Excel's
            marks = [hint[1]]
        elif re.match(r"#(?![\t;,])", line):
            unread.append(number)
        elif could_be_header(fields := split(line, marks)) and (
            found := places_in(fields, columns)
        ):
            # A title or two may be as wide as the header. More such lines are data.
            wide = sum(sum(map(bool, row)) >= sum(map(bool, fields)) for _, row in rows)
            if places or wide > 2 or len(rows) > 100:
                raise ValueError(f"line {number} is a header, but there is data above it")
            unread += [above for above, _ in rows]
            marks, places, width, rows = sorted(marks, key=line.count)[::-1], found, len(fields), []
        elif any(fields):
            rows.append((number, fields))
    if unread:
        shown = ", ".join(map(str, sorted(unread)[:9])) + ", ..." * (len(unread) > 9)
        print(f"titles or comments, not read: line {shown} ({len(unread)} in all)", file=sys.stderr)
    return places, width, rows


def lines_of(text):
    """Most files with tabs quote nothing, so a quote may never close. Then every line is a row."""
    lines = [line + "\n" for line in text.split("\n")]
    tabs = [line.count("\t") for line in lines if line.strip()]
    below_titles = set(itertools.dropwhile(lambda count: not count, tabs))
    return lines if len(below_titles) == 1 else LINE.findall(text)


def split(line, marks):
    """A line's fields, parted by the first of these marks that it has, or else by white space."""
    unquoted = re.sub('"[^"]*"', "", line)
    mark = next((mark for mark in marks if mark in unquoted), None)
    if mark in (None, "::") or (mark == "\t" and "\t" not in "".join(QUOTED.findall(line))):
        return [field.strip('" \t\n') for field in line.split(mark)]
    fields = next(csv.reader([line], delimiter=mark, skipinitialspace=True))
    return [field.strip('" \t\n') for field in fields]


def could_be_header(fields):
    return not any(map(str.isdecimal, fields))


def without_header(text, rows):
    """The places and the width."""
    number, first = rows[0] if rows else (1, ["", ""])
    for place, field in enumerate(first):
        below = [re.search(r"\d", row[place]) for _, row in rows[1:100] if len(row) > place]
        if len(below) > 3 and all(below) and re.fullmatch(r"\D+", field):
            raise ValueError(f"line {number} seems to be a header, {first!s:.60}: {ADVICE}")
    if not any(first[2:]):
        return [0, 1], 2
    # User, item, rating, time. Files with commas in that form often have the item first.
    if re.search(r"(?m)^\d+(::|\t)\d+\1\d(\.\d)?\1\d{9,10}$", text[:1000]):
        return [0, 1, 3], 4
    raise ValueError(
        f"line {number} has {len(first)} columns, and no header that is known: {ADVICE}"
    )


def as_seconds(text, number):
    try:
        return seconds if math.isfinite(seconds := float(text)) else float("not a time")
    except ValueError:
        try:
            time = datetime.fromisoformat(text.removesuffix(" UTC"))
        except ValueError:
            raise ValueError(
                f"line {number}: the time {text!r} is neither a number nor a date like 2024-05-31"
                " 12:00. If the lines are in time order, give --columns USER ITEM"
            ) from None
        return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
