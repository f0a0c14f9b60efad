"""Turn Debian's linux-source-6.1 package into a catalogue, with a `user item` pair on each line.

Each .c file is a user. Its items are its identifiers, outside comments and literals, in the order
of their first use. An identifier that only one file has is left out.
"""

import argparse
import collections
import io
import re
import tarfile
from pathlib import Path

# Comments, strings, characters and numbers match first, so that only identifiers fill the group.
TOKEN = re.compile(
    rb"""/\*.*?\*/|//[^\n]*|"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|\d\w*|([A-Za-z_]\w*)""", re.S
)


def archives(package):
    """The tar archives in a .deb, by the first part of their names. Each follows a header of 60
    bytes, which starts with its name and has its size at 48, and is padded to an even size."""
    with package.open("rb") as file:
        if file.read(8) != b"!<arch>\n":
            raise SystemExit(f"{package} is not a Debian package")
        found = {}
        while header := file.read(60):
            size = int(header[48:58])
            found[header.split(b".")[0].decode()] = io.BytesIO(file.read(size + size % 2)[:size])
    return found


def files(archive, suffix):
    """The name and content of each file with this ending."""
    with tarfile.open(fileobj=archive, mode="r|xz") as tar:
        for member in tar:
            if member.isfile() and member.name.endswith(suffix):
                yield member.name, tar.extractfile(member).read()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("package", type=Path, help="from `apt-get download linux-source-6.1`")
    parser.add_argument("out", type=Path, help="the file to write")
    args = parser.parse_args()
    parts = archives(args.package)
    version = re.search(rb"^Version: (\S+)", next(files(parts["control"], "/control"))[1], re.M)
    _, source = next(files(parts["data"], "linux-source-6.1.tar.xz"))
    users = {
        name: list(filter(None, dict.fromkeys(TOKEN.findall(text))))
        for name, text in files(io.BytesIO(source), ".c")
    }
    counts = collections.Counter(item for items in users.values() for item in items)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    with args.out.open("wb") as out:
        out.write(b"# linux-source-6.1 %s\n" % version[1])
        for user, name in enumerate(sorted(users)):
            out.writelines(b"%d %s\n" % (user, item) for item in users[name] if counts[item] > 1)


if __name__ == "__main__":
    main()
