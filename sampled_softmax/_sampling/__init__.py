"""From a proposal to a step's candidates."""
