"""Putting the names that users see into messages that were worded for a model's arrays."""

import re
from collections.abc import Iterable, Mapping


def renamed(messages: Iterable[str], names: Mapping[str, str]) -> list[str]:
    """The messages with labels such as "rates[1-2]" replaced by names such as "rate_1_2"."""
    labels = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    return [labels.sub(lambda found: names[found[0]], message) for message in messages]
