"""Finding installed fonts for the scripts that Matplotlib's own font lacks."""

import contextlib
import functools
import unicodedata
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager


class Fonts(NamedTuple):
    """Font families in the order in which to try them, and the characters that none can draw."""

    families: list[str]
    missing: frozenset[str]


def fonts_for(text: str) -> Fonts:
    """The user's usual font, followed by as many others as `text` needs."""
    usual = list(matplotlib.rcParams["font.family"])
    wanted = {
        letter for letter in text if not letter.isascii() and unicodedata.category(letter) != "Cf"
    }
    if not wanted:
        return Fonts(usual, frozenset())
    missing = frozenset(wanted) - _drawn_by(font_manager.findfont(font_manager.FontProperties()))
    further = []
    for entry in _installed() if missing else ():
        if missing & _drawn_by(entry.fname):
            further.append(entry.name)
            if not (missing := missing - _drawn_by(entry.fname)):
                break
    return Fonts(usual + further, missing)


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts, plain sans-serif ones first."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once for all time, and so misses those installed since.
    for path in set(font_manager.findSystemFonts()) - {entry.fname for entry in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    # The "Last Resort" font claims every character, and draws each as a box.
    usable = [e for e in manager.ttflist if e.style == "normal" and not e.name.startswith("Last")]
    return sorted(usable, key=lambda e: (e.weight != 400, "Sans" not in e.name, e.name))


@functools.lru_cache(maxsize=8)
def _drawn_by(path: str) -> frozenset[str]:
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):
        return frozenset()
