"""The costly parts of a step. ``dispatch`` lists them, and gives each call to a back end."""
