"""statsmodels' `Summary` and `SimpleTable`, with output that escapes its text."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hdrm._report.tables.escaping import for_csv, for_latex, one_line

_WIDTH = 78
# A table of more characters gets smaller type, to fit the page of a plain LaTeX article.
_LATEX_WIDTH = 66
_NUMBERS = re.compile(r"([-+\d.,e \[\]]|inf)+")
_COLUMN_SEPARATOR = "  "
# A column that wraps shrinks to make room for the others, but only down to this width.
_NARROWEST_WRAPPED = 20
# Notebooks would otherwise typeset whatever stands between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerows([for_csv(cell) for cell in row] for row in rows)
    return buffer.getvalue()


def _html_cell(cell: str, align: str, is_heading: bool) -> str:
    tag = "th" if is_heading else "td"
    side = "right" if align == "r" else "left"
    return f'<{tag} style="text-align: {side}; padding: 0.15em 0.6em">{html.escape(cell)}</{tag}>'


def _latex_cell(cell: str, is_number: bool) -> str:
    """A number gets a true minus sign. A label keeps its hyphens, even if it looks like one."""
    if is_number and _NUMBERS.fullmatch(cell):
        return re.sub(r"(?<![\de])-", "$-$", for_latex(cell.replace("inf", "∞")))
    return for_latex(cell)


def _latex_row(row: Sequence[str], aligns: str = "") -> str:
    """`aligns` has an r at each column of numbers."""
    cells = (_latex_cell(cell, aligns[i : i + 1] == "r") for i, cell in enumerate(row))
    return " & ".join(cells) + r" \\"


class Table(SimpleTable):
    """`aligns` has a letter per column: l, r, or p for left-aligned text that may wrap.

    Only the last column may be a p.
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        headers: Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        self._body = [[one_line(cell) for cell in row] for row in rows]
        self._header = [one_line(cell) for cell in headers] if headers else None
        self._aligns = aligns
        super().__init__(self._body, headers=self._header, title=one_line(title))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._body, self._aligns, self._header, self.title)

    def _all_rows(self) -> list[list[str]]:
        return [self._header, *self._body] if self._header else self._body

    def _cell_widths(self) -> list[int]:
        rows = self._all_rows()
        return [max(len(row[i]) for row in rows) for i in range(len(self._aligns))]

    def _natural_width(self) -> int:
        return sum(self._cell_widths()) + len(_COLUMN_SEPARATOR) * (len(self._aligns) - 1)

    def _text_widths(self) -> list[int]:
        """Each column's width in characters. The r and p columns stretch to fill the line."""
        widths = self._cell_widths()
        spare = _WIDTH - self._natural_width()
        stretching = [i for i, align in enumerate(self._aligns) if align in "rp"]
        for rank, i in enumerate(stretching):
            # These shares add up to `spare`, which is negative if the table is too wide.
            share = (spare + rank) // len(stretching)
            narrowest = _NARROWEST_WRAPPED if self._aligns[i] == "p" else widths[i]
            widths[i] = max(widths[i] + share, narrowest)
        return widths

    def _text_row(self, row: list[str], widths: list[int]) -> str:
        cells = [
            cell.rjust(width) if align == "r" else cell.ljust(width)
            for cell, width, align in zip(row, widths, self._aligns, strict=True)
        ]
        if self._aligns[-1] == "p":
            indent = sum(len(cell) + len(_COLUMN_SEPARATOR) for cell in cells[:-1])
            lines = textwrap.wrap(
                row[-1], widths[-1], break_long_words=False, break_on_hyphens=False
            )
            cells[-1] = ("\n" + " " * indent).join(lines)
        return _COLUMN_SEPARATOR.join(cells).rstrip()

    def as_text(self, **_: Any) -> str:
        widths = self._text_widths()
        width = max(sum(widths) + len(_COLUMN_SEPARATOR) * (len(widths) - 1), _WIDTH)
        lines = []
        if self.title:
            lines += [self.title.center(width).rstrip(), "=" * width]
        if self._header:
            lines += [self._text_row(self._header, widths), "-" * width]
        lines += [self._text_row(row, widths) for row in self._body]
        return "\n".join([*lines, "=" * width])

    def as_html(self, **_: Any) -> str:
        lines = [f'<table class="simpletable {_NO_MATH}" style="margin-bottom: 0.8em">']
        if self.title:
            lines.append(f"<caption>{html.escape(self.title)}</caption>")
        for number, row in enumerate(self._all_rows()):
            cells = []
            for cell, align in zip(row, self._aligns, strict=True):
                # Without a header, the left-aligned cells name the values beside them.
                is_heading = number == 0 if self._header else align == "l"
                cells.append(_html_cell(cell, align, is_heading))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = self._aligns.replace("p", r"p{0.5\linewidth}")
        lines = [rf"\begin{{tabular}}{{{columns}}}"]
        if self.title:
            title = rf"\textbf{{{for_latex(self.title)}}}"
            lines.append(rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{title}}} \\")
        if self._header:
            lines += [r"\hline", _latex_row(self._header)]
        if self._body:
            aligns = self._aligns if self._header else ""
            lines += [r"\hline", *(_latex_row(row, aligns) for row in self._body)]
        lines += [r"\hline", r"\end{tabular}"]
        if self._natural_width() > _LATEX_WIDTH and "p" not in self._aligns:
            size = "small" if self._natural_width() <= _WIDTH else "scriptsize"
            lines = [rf"{{\{size}\setlength{{\tabcolsep}}{{3pt}}", *lines, "}"]
        if center:
            lines = [r"\begin{center}", *lines, r"\end{center}"]
        return "\n".join(lines)

    def as_csv(self, **_: Any) -> str:
        rows = self._all_rows()
        return _csv([[self.title], *rows] if self.title else rows)


class Report(Summary):
    """Tables with text below them. `extra_txt` holds one paragraph per line."""

    def _paragraphs(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        notes = [
            textwrap.fill(paragraph, _WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            for paragraph in self._paragraphs()
        ]
        return "\n".join([*(table.as_text() for table in self.tables), "", *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(html.escape, self._paragraphs()))
        tables = [table.as_html() for table in self.tables]
        return "\n".join([*tables, f'<p class="{_NO_MATH}">{notes}</p>'])

    def as_latex(self) -> str:
        notes = [r"\noindent " + for_latex(paragraph) for paragraph in self._paragraphs()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv([paragraph] for paragraph in self._paragraphs())])


def make_report(tables: list[Table], statement: str, notes: Sequence[str]) -> Report:
    """The tables, then the `statement` of the hypothesis, and then the numbered notes."""
    paragraphs = [statement]
    if notes:
        paragraphs.append("Notes:")
        paragraphs += [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
    report = Report()
    report.tables = tables
    report.add_extra_txt([one_line(paragraph) for paragraph in paragraphs])
    return report
