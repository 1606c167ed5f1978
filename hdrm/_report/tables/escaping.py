"""Keep a user's label plain text in LaTeX and CSV, and on one line."""

from __future__ import annotations

import re
import string
import unicodedata
from typing import Any

_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    **dict.fromkeys("‐‑", "-"),
    **dict.fromkeys("–‒", r"\textendash{}"),
    "—": r"\textemdash{}",
    "‘": r"\textquoteleft{}",
    **dict.fromkeys("’ʼ", r"\textquoteright{}"),
    "“": r"\textquotedblleft{}",
    "”": r"\textquotedblright{}",
    "„": ",,",
    "′": "$'$",
    "″": "$''$",
    "⁄": "/",
    **{
        symbol: rf"$\{command}$"
        for symbol, command in {
            "≤": "leq",
            "≥": "geq",
            "≠": "neq",
            "≈": "approx",
            "∞": "infty",
            "→": "rightarrow",
            "←": "leftarrow",
            "↑": "uparrow",
            "↓": "downarrow",
            "·": "cdot",
            "∆": "Delta",
        }.items()
    },
    # After the \\ that ends a row, LaTeX would read these as its options.
    "[": "{[}",
    "*": "{*}",
}
# What pdfLaTeX sets with its default fonts and no package.
_PDFLATEX = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿĆćČčĚěĞğİıŁłŃńŐőŒœŘřŚśŞşŠšŰűŹźŻżŽž°±µ×"
    "¡£§©®¿÷†‡•‰€™"
)
# The combining accents that those fonts can put on any letter.
_ACCENTS = {
    unicodedata.lookup(f"COMBINING {name}"): command
    for name, command in {
        "GRAVE ACCENT": "`",
        "ACUTE ACCENT": "'",
        "CIRCUMFLEX ACCENT": "^",
        "TILDE": "~",
        "MACRON": "=",
        "BREVE": "u",
        "DOT ABOVE": ".",
        "DIAERESIS": '"',
        "RING ABOVE": "r",
        "CARON": "v",
        "DOT BELOW": "d",
        "CEDILLA": "c",
        "COMMA BELOW": "textcommabelow",
    }.items()
}
_SCRIPTS = {"<super>": "textsuperscript", "<sub>": "textsubscript"}
# The Greek letters that have a command of their own; the rest look like Latin ones.
_GREEK = re.compile(
    "[gG]amma|[dD]elta|[tT]heta|[lL]ambda|[xX]i|[pP]i|[sS]igma|[pP]hi|[pP]si|[oO]mega"
    "|alpha|beta|epsilon|zeta|eta|iota|kappa|mu|nu|rho|tau|upsilon|chi"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")
# Unicode's categories for control characters, line separators and paragraph separators.
_BREAKING = ("Cc", "Zl", "Zp")


def joined_levels(label: Any) -> str:
    """A label as text. That of a cell of several factors is a tuple of their levels."""
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break any table."""
    return "".join(" " if unicodedata.category(char) in _BREAKING else char for char in text)


def _latex_character(character: str) -> str:
    if character.isascii() or character in _PDFLATEX or character in _LATEX:
        return _LATEX.get(character, character)
    # Such as GREEK SMALL LETTER ALPHA. Unicode spells lambda without its b.
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(words) == 4 and words[0] == "GREEK":
        letter = words[3].title() if words[1] == "CAPITAL" else words[3].lower()
        if _GREEK.fullmatch(letter):
            return rf"\ensuremath{{\{letter}}}"
    # Unicode may spell it with simpler characters, as it does "₂", "½", "ė" and the narrow spaces.
    plain = unicodedata.normalize("NFKC", character)
    if script := _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        return rf"\{script}{{{for_latex(plain)}}}"
    if plain != character and not any(map(unicodedata.combining, plain)):
        # The thin space keeps "1½" from becoming "11/2".
        return (r"\," if "⁄" in plain else "") + for_latex(plain)
    decomposed = unicodedata.normalize("NFD", character)
    letter, marks = decomposed[0], decomposed[1:]
    if letter in string.ascii_letters and (accent := _ACCENTS.get(marks)):
        # An accent above an i replaces its dot.
        letter = r"\i" if letter == "i" and accent != "d" else letter
        return rf"\{accent}{{{letter}}}"
    # XeTeX and LuaTeX take the character; pdfTeX would stop at it, and shows its code point.
    return rf"\ifdefined\Umathcode{{}}{character}\else(U+{ord(character):04X})\fi{{}}"


def for_latex(text: str) -> str:
    # A letter and its accent become one character, which `_PDFLATEX` may have.
    composed = unicodedata.normalize("NFC", one_line(text))
    escaped = "".join(map(_latex_character, composed))
    # LaTeX would join successive hyphens into a dash.
    return re.sub(r"-(?=-)", "-{}", escaped)


def for_csv(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text
