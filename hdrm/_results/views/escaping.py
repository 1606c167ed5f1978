"""Keep a user's label plain text in HTML, LaTeX and CSV."""

from __future__ import annotations

import html
import re
import unicodedata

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
    # After the \\ that ends a row, LaTeX would read these as its options.
    "[": "{[}",
    "*": "{*}",
}
# What pdfLaTeX sets with its default fonts and no package.
_PDFLATEX = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿĆćČčĚěĞğİıŁłŃńŐőŒœŘřŚśŞşŠšŰűŹźŻżŽž°±µ×"
)
# The Greek letters that have a command of their own; the rest look like Latin ones.
_GREEK = re.compile(
    "[gG]amma|[dD]elta|[tT]heta|[lL]ambda|[xX]i|[pP]i|[sS]igma|[pP]hi|[pP]si|[oO]mega"
    "|alpha|beta|epsilon|zeta|eta|iota|kappa|mu|nu|rho|tau|upsilon|chi"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?")


def one_line(text: str) -> str:
    """Replace line breaks and other control characters, which would break any table."""
    return "".join(" " if unicodedata.category(c) in ("Cc", "Zl", "Zp") else c for c in text)


def for_html(text: str) -> str:
    return html.escape(text)


def _latex_character(character: str) -> str:
    if character.isascii() or character in _PDFLATEX:
        return _LATEX.get(character, character)
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if len(words) == 4 and words[0] == "GREEK":
        letter = words[3].title() if words[1] == "CAPITAL" else words[3].lower()
        if _GREEK.fullmatch(letter):
            return rf"\ensuremath{{\{letter}}}"
    # XeTeX and LuaTeX take the character; pdfTeX would stop at it, and shows its code point.
    return rf"\ifdefined\Umathcode{{}}{character}\else(U+{ord(character):04X})\fi{{}}"


def for_latex(text: str) -> str:
    escaped = "".join(map(_latex_character, unicodedata.normalize("NFC", one_line(text))))
    return re.sub(r"-(?=-)", "-{}", escaped)


def for_csv(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running the cell as a formula."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if runs else text
