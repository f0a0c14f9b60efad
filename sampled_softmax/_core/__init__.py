"""The records of a step, and the checks of arguments."""
