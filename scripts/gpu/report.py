"""The check's results as Markdown, to paste into an issue."""

PARTS = "self-check", "losses", "ranking", "transformer", "tests"
COLUMNS = "Loss", "N, d, V", "By", "Value's error", "Gradient's error", "ms", "Peak MB", "Note"


def as_markdown(results):
    card = results["card"]["name"] if results["card"] else "No card, and tiny sizes"
    versions = ", ".join(f"{name} {each}" for name, each in results["versions"].items() if each)
    lines = [f"{card}; {versions}; commit {results['commit']}", ""]
    rows = [row for part in PARTS for row in _rows(results.get(part, {}))]
    order = list(dict.fromkeys(tuple(row[:2]) for row in rows))
    rows.sort(key=lambda row: order.index(tuple(row[:2])))
    lines += [f"| {' | '.join(row)} |" for row in (COLUMNS, ["---"] * len(COLUMNS), *rows)]
    lines.append("")
    for part in PARTS:
        for name, each in results.get(part, {}).items():
            lines += [f"- {part}, {name}: {note}" for note in _notes(each)]
    return "\n".join(lines) + "\n"


def _rows(by_library):
    for each in by_library.values():
        for row in each.get("rows", ()):
            note = row.get("skipped", row.get("setting", ""))
            if not row.get("agrees", True):
                note = f"**disagrees** {note}"
            if "losses" in row:
                note = "loss from {:.2f} to {:.2f}".format(*row["losses"])
            yield [
                row["loss"],
                ", ".join(map(str, row["shape"])),
                row["name"],
                _number(row.get("value_error"), ".1e"),
                _number(row.get("gradient_error"), ".1e"),
                _number(row.get("median_ms"), ".2f"),
                _number(row.get("peak_mb"), ",.0f"),
                note.replace("|", "/"),
            ]


def _number(value, style):
    return "" if value is None else format(value, style)


def _notes(each):
    if "kernel" in each:
        yield f"the default is {each['kernel']}"
    if "missing" in each:
        yield f"left out, without {', '.join(each['missing'])}"
    if "passed" in each:
        yield f"{each['passed']} passed, {len(each['skipped'])} skipped"
    if "unfinished" in each:
        yield f"unfinished: {each['unfinished'].strip().splitlines()[-1]}"
    for name in each.get("failed", ()):
        yield f"**FAILED** {name}"
    if "error" in each:
        yield f"**FAILED**: {each['error'].strip().splitlines()[-1]}"
