"""The costly parts of a step, twice behind one interface: ``plain`` and ``compiled``."""
