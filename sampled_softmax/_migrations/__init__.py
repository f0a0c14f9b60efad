"""Everything that lets an earlier release's pickles open. ``tests/data/format-*`` has samples.

``states`` brings an object's attributes up to date, and ``names`` finds the classes that moved.
"""
