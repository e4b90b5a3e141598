"""The inputs of `sweep` and `sensitivity`."""
