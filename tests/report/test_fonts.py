import pytest
from matplotlib import font_manager

from jaxhiv.report import fonts
from tests.report.samples import sample

# Matplotlib ships a font that has this letter, which its default font lacks.
RARE = "\N{MATHEMATICAL BOLD FRAKTUR CAPITAL A}"


def test_a_letter_is_drawn_by_whichever_installed_font_has_it():
    assert fonts.fonts_for("Männer") == (["sans-serif"], set())
    families, missing = fonts.fonts_for(RARE)
    assert (len(families), missing) == (2, set())
    assert ord(RARE) in font_manager.get_font(font_manager.findfont(families[1])).get_charmap()


def test_without_one_there_is_a_warning_and_the_page_spells_the_names(monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    with pytest.warns(UserWarning, match="No installed font has the letters of 男性, ชาย"):
        html = sample(("男性", "ชาย"))._repr_html_()
    assert "Panel 1: 男性. Panel 2: ชาย." in html
