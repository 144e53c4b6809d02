"""Fonts for a user's titles and names, which may hold letters that matplotlib's own font lacks."""

from __future__ import annotations

from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text


def _lacking(family: str, letters: set[str]) -> set[str]:
    """The letters among these that a family of fonts cannot draw."""
    try:
        glyphs = get_font(findfont(FontProperties(family=[family]), fallback_to_default=False)).get_charmap()
    except (OSError, RuntimeError, ValueError):  # Not installed, or made of bitmaps, as coloured emoji are.
        return letters
    return {letter for letter in letters if ord(letter) not in glyphs}


def _installed_families() -> list[str]:
    regular = {font.name for font in fontManager.ttflist if font.weight == 400 and font.style == "normal"}
    # Matplotlib's Last Resort font claims every letter and draws a box for it. TeX's fonts have their own encodings.
    return sorted(name for name in regular if not name.startswith(("Last Resort", "cm")))


def make_drawable(text: Text) -> None:
    """Add installed fonts until every letter has a glyph. A letter that none of them has becomes `?`."""
    words, families = text.get_text(), list(text.get_fontfamily())
    missing = {letter for letter in words if not letter.isascii()}
    if not missing:
        return
    for family in dict.fromkeys([*families, *_installed_families()]):
        left = _lacking(family, missing)
        if left != missing and family not in families:
            families.append(family)
        missing = left
        if not missing:
            break
    text.set_fontfamily(families)
    text.set_text("".join("?" if letter in missing else letter for letter in words))
