"""``bench``: the driver, and the workers in which the contenders run."""
