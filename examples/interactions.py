"""Reads a log of users' interactions with items: CSV of any separator, or JSON. It needs pandas.

A header names the columns, as in RecBole's .inter files or MovieLens' ratings.csv, and titles may
stand above it. Without one, a line is a user and an item, or else one of MovieLens' older ratings.
If there is a time, each user's items are sorted by it. If not, they stay in the file's order.
Lines that were exported more than once count once.
"""

import collections
import math
import re
import sys

import pandas as pd
from tables import read_table

# For each of the three columns: its plain names, and then others that it goes by
NAMES = {
    "user": ["user", "customer reviewer visitor session member uid"],
    "item": ["item", "movie product asin parentasin track article book sku iid"],
    "time": ["timestamp unixreviewtime", "time ts date datetime eventtime createdat"],
}
MISSING = {"NA", "N/A", "#N/A", "<NA>", "NULL", "null", "None", "NaN", "nan", "\\N"}
ADVICE = "name them with --columns USER ITEM [TIME], by their headers or by numbers from 1"


def read(path, columns=None, encoding="utf-8-sig"):
    """Each user's items, as numbers from 0, and the items' names."""
    if columns and len(columns) not in (2, 3):
        raise ValueError("--columns takes the user's, the item's and perhaps the time's")
    log = read_log(path, columns, encoding)
    is_incomplete = (log["user"] == "") | (log["item"] == "")
    if is_incomplete.any():
        raise ValueError(f"line {is_incomplete.idxmax()} must have a user and an item")

    has_no_item = log["item"].isin(MISSING)
    say(has_no_item.sum(), "lines have NA, NULL or the like as their items, and are not read")
    log = log[~has_no_item].copy()
    # Nothing says that two lines without a user are one person's.
    has_no_user = log["user"].isin(MISSING)
    say(has_no_user.sum(), "lines have NA, NULL or the like as their users, and each is a new user")
    log["user"] = log["user"].astype(object).mask(has_no_user, log.index.to_series())
    log["user"], _ = pd.factorize(log["user"])
    log["item"], names = pd.factorize(log["item"])

    histories = as_histories(log)
    say(len(log) - sum(map(len, histories)), "lines repeat others, and are not read")
    if not any(len(history) > 3 for history in histories):
        raise ValueError("no user has the 4 items that training, validation and test need")
    return histories, list(names)


def say(count, what):
    if count:
        print(count, what, file=sys.stderr)


def read_log(path, columns, encoding):
    """A table with a user, an item and perhaps a time, indexed by the lines' numbers."""
    are_numbers = columns and all(each.isdecimal() and int(each) for each in columns)
    wanted = None if are_numbers else columns
    header, table = read_table(path, encoding, lambda names: places_in(names, wanted) is not None)
    if are_numbers:
        places = [int(each) - 1 for each in columns]
        if max(places) >= table.shape[1]:
            raise ValueError(f"--columns asks for more than the file's {table.shape[1]} columns")
    elif header is None and columns:
        raise ValueError(f"no header has the columns {', '.join(columns)}")
    elif header is None:
        places = places_without_header(table)
    else:
        places = places_in(header, columns)
        if places is None:
            raise ValueError(f"the user and the item are among {', '.join(header)}: {ADVICE}")
        if len(places) == 2 < len(header) and not columns:
            message = f"no column of times is known, so the file's order holds. Or {ADVICE}"
            print(message, file=sys.stderr)
    return table.iloc[:, places].set_axis(list(NAMES)[: len(places)], axis=1)


def places_in(header, columns):
    """Of the user, the item and any time, or None if these fields are no header."""
    if columns:
        return [header.index(name) for name in columns] if set(columns) <= set(header) else None
    names = [re.sub(r":\w+$|[ _-]", "", name.lower()) for name in header]  # RecBole adds a :type
    names = [re.sub(r"(?<=...)id$", "", name) for name in names]
    found = {}
    for role, (plain, others) in NAMES.items():
        known = plain.split() if set(plain.split()) & set(names) else others.split()
        found[role] = [place for place, name in enumerate(names) if name in known]
    if not (found["user"] and found["item"]):
        return None
    for role, places in found.items():
        if len(places) > 1:
            choices = " or ".join(header[place] for place in places)
            raise ValueError(f"the {role} may be {choices}: {ADVICE}")
    return [places[0] for places in found.values() if places]


def places_without_header(table):
    first = table.iloc[0].tolist()
    has_digits = table.head(100).apply(lambda column: column.str.contains(r"\d"))
    if len(table) > 4 and (~has_digits.iloc[0] & has_digits.iloc[1:].all()).any():
        raise ValueError(f"line {table.index[0]} seems to be a header, {first!s:.60}: {ADVICE}")
    if len(first) == 2:
        return [0, 1]
    # MovieLens has user, item, rating, time. Files with commas in that form often have the item
    # first, so they are not guessed.
    is_rating = re.fullmatch(r"\d+ \d+ \d(\.\d)? \d{9,10}", " ".join(first))
    if is_rating and table.attrs["separator"] in ("::", "\t"):
        return [0, 1, 3]
    raise ValueError(
        f"line {table.index[0]} has {len(first)} columns, and no header that is known: {ADVICE}"
    )


def as_histories(log):
    """A repeated line would put the test item in the history."""
    if "time" in log:
        log = log.assign(time=as_times(log["time"])).drop_duplicates()
        return items_by_user(log.sort_values("time", kind="stable"))
    # Without times, a repeat may be a second purchase, unless every line has as many.
    histories = items_by_user(log)
    counts = {count for history in histories for count in collections.Counter(history).values()}
    return [one_copy(history, math.gcd(*counts)) for history in histories]


def items_by_user(log):
    return log.groupby("user")["item"].agg(list).tolist()


def one_copy(history, copies):
    first = history[: len(history) // copies]
    return first if first * copies == history else history[::copies]


def as_times(column):
    times = pd.to_numeric(column, errors="coerce")
    if times.isna().all():
        dates = column.str.removesuffix(" UTC")
        times = pd.to_datetime(dates, format="ISO8601", utc=True, errors="coerce")
    if times.isna().any():
        line = times.isna().idxmax()
        raise ValueError(
            f"line {line} has the time {column[line]!r}, but times must all be numbers, or all"
            " dates like 2024-05-31 12:00. If the lines are in time order, give --columns USER ITEM"
        )
    return times
