"""Turn GCIDE (gcide.dict.dz, from Debian's dict-gcide) into three splits.

A line is a paragraph of the dictionary, as lower-cased words. One in 200 goes to each of valid.txt
and test.txt.
"""

import gzip
import re
import sys
from pathlib import Path

source, folder = map(Path, sys.argv[1:])
paragraphs = gzip.decompress(source.read_bytes()).decode("latin-1").lower().split("\n\n")
lines = [" ".join(words) for text in paragraphs if (words := re.findall("[a-z]+", text))]
folder.mkdir(parents=True, exist_ok=True)
for name, every in (("valid", 200), ("test", 199)):
    (folder / f"{name}.txt").write_text("\n".join(lines[100::every]) + "\n")
    del lines[100::every]
(folder / "train.txt").write_text("\n".join(lines) + "\n")
