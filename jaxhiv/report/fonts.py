"""Finding installed fonts for the scripts that Matplotlib's own font lacks."""

import contextlib
import functools
import unicodedata
from typing import NamedTuple

import matplotlib
from matplotlib import font_manager

_NORMAL_WEIGHT = 400


class Fonts(NamedTuple):
    """Font families in the order in which to try them, and the characters that none can draw."""

    families: list[str]
    missing: frozenset[str]


def fonts_for(text: str) -> Fonts:
    """The user's usual font, followed by as many others as `text` needs."""
    usual = list(matplotlib.rcParams["font.family"])
    # Category "Cf" holds formatting marks, which are never drawn.
    wanted = {
        letter for letter in text if not letter.isascii() and unicodedata.category(letter) != "Cf"
    }
    if not wanted:
        return Fonts(usual, frozenset())
    missing = frozenset(wanted) - _drawn_by(font_manager.findfont(font_manager.FontProperties()))
    fallbacks = []
    if missing:
        for font in _installed():
            if missing & _drawn_by(font.fname):
                fallbacks.append(font.name)
                missing -= _drawn_by(font.fname)
            if not missing:
                break
    return Fonts(usual + fallbacks, missing)


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """Upright fonts, plain sans-serif ones first."""
    manager = font_manager.fontManager
    # Matplotlib lists the fonts once for all time, and so misses those installed since.
    for path in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with contextlib.suppress(OSError, RuntimeError, NotImplementedError):
            manager.addfont(path)
    # The "Last Resort" font claims every character, and draws each as a box.
    usable = [
        font
        for font in manager.ttflist
        if font.style == "normal" and not font.name.startswith("Last")
    ]
    return sorted(
        usable, key=lambda font: (font.weight != _NORMAL_WEIGHT, "Sans" not in font.name, font.name)
    )


@functools.lru_cache(maxsize=8)
def _drawn_by(path: str) -> frozenset[str]:
    """The characters in a font file, or none if it cannot be read."""
    try:
        return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
    except (OSError, RuntimeError, ValueError):
        return frozenset()
