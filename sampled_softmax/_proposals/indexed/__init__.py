"""``Indexed``, an add-on in plain torch. No kernel knows of it.

proposal.py keeps the index up to date, with codebooks.py and inverted_lists.py. draw.py draws each
row's candidates from it, and row_candidates.py scores them.
"""

from .proposal import Indexed
