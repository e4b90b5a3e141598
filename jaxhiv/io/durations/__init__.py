"""Durations as users write them: text, built-in names, mappings and earlier results."""

from jaxhiv.io.durations.reading import Spec, describe_duration, read_duration

__all__ = ["Spec", "describe_duration", "read_duration"]
