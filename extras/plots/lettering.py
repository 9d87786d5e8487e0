"""Users' text in a picture. matplotlib's own font lacks many scripts, such as Chinese."""

import unicodedata
from collections.abc import Sequence

from harness.messages import say

NAMED = 3  # sensors in the note


def legible_ids(ids: Sequence[str]) -> list[str]:
    """A label for each sensor: its id, or its number where no installed font can draw that."""
    lacking = _find_fonts("".join(ids))
    labels = [f"no. {n}" if lacking & set(name) else name for n, name in enumerate(ids, 1)]
    numbered = [f"{name} is {new}" for name, new in zip(ids, labels, strict=True) if new != name]
    if numbered:
        examples = ", ".join(numbered[:NAMED] + ["..."] * (len(numbered) > NAMED))
        say(
            f"note: no font here has the letters of some ids, so in pictures {examples}"
            " (install one that has them, such as Noto Sans CJK)"
        )
    return labels


def legible(text: str) -> str:
    """The text, with a ? for each letter that no installed font can draw."""
    return text.translate(dict.fromkeys(map(ord, _find_fonts(text)), "?"))


def _find_fonts(text: str) -> set[str]:
    """Let matplotlib fall back on the fonts that the text needs. Returns the letters left over."""
    from matplotlib import font_manager, rcParams

    lacking = {letter for letter in text if not letter.isascii()}
    lacking -= {letter for letter in lacking if unicodedata.category(letter) == "Cf"}  # invisible
    for family in rcParams["font.family"]:
        lacking -= _letters_in(
            font_manager.findfont(font_manager.FontProperties(family=[family])), lacking
        )
    while lacking:
        # The system is asked, since matplotlib's list misses fonts that were installed after it.
        paths = sorted(font_manager.findSystemFonts(), key=_plainest_first)
        found = {path: _letters_in(path, lacking) for path in paths}
        best = max(found, key=lambda path: len(found[path]), default="")
        if not found.get(best):
            break
        font_manager.fontManager.addfont(best)
        family = font_manager.get_font(best).family_name
        rcParams["font.family"] = [*rcParams["font.family"], family]
        lacking -= found[best]
    return lacking


def _plainest_first(path: str) -> tuple[bool, bool, str]:
    name = path.lower()
    return any(style in name for style in ("bold", "italic", "oblique")), "sans" not in name, name


def _letters_in(path: str, letters: set[str]) -> set[str]:
    """Those of the letters that a font file has."""
    from matplotlib.ft2font import FT2Font

    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):  # damaged, or made of bitmaps
        return set()
    if not font.scalable or "lastresort" in font.family_name.lower().replace(" ", ""):
        return set()  # the latter has a box for every letter
    return {letter for letter in letters if font.get_char_index(ord(letter))}
