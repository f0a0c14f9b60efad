"""``train``, ``compare``, ``evaluate`` and ``variance``: the models, and their runs."""
