"""statsmodels' `Summary` and `SimpleTable`, with output that escapes its text."""

from __future__ import annotations

import csv
import io
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from hdrm._results.views.escaping import for_csv, for_html, for_latex, one_line

WIDTH = 78
# Notebooks would otherwise typeset whatever stands between two dollar signs.
_NO_MATH = "tex2jax_ignore mathjax_ignore"


def _csv(rows: Iterable[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows([for_csv(cell) for cell in row] for row in rows)
    return out.getvalue()


class Table(SimpleTable):
    """`aligns` has a letter per column: l, r, or p for left-aligned text that may wrap."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        aligns: str,
        headers: Sequence[str] | None = None,
        title: str = "",
    ) -> None:
        self._body = [[one_line(cell) for cell in row] for row in rows]
        self._head = [[one_line(cell) for cell in headers]] if headers else []
        self._aligns = aligns
        super().__init__(self._body, headers=next(iter(self._head), None), title=title)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._body, self._aligns, next(iter(self._head), None), self.title)

    def as_text(self, **_: Any) -> str:
        rows = self._head + self._body
        widths = [max(len(row[i]) for row in rows) for i in range(len(self._aligns))]
        spare = WIDTH - sum(widths) - 2 * (len(widths) - 1)
        stretchy = [i for i, align in enumerate(self._aligns) if align in "rp"]
        for rank, i in enumerate(stretchy):
            share = (spare + rank) // len(stretchy)
            widths[i] = max(widths[i] + share, 20 if self._aligns[i] == "p" else widths[i])
        lines = [self.title.center(WIDTH).rstrip(), "=" * WIDTH] if self.title else []
        for number, row in enumerate(rows):
            cells = zip(row, widths, self._aligns, strict=True)
            line = "  ".join(c.rjust(w) if align == "r" else c.ljust(w) for c, w, align in cells)
            if self._aligns[-1] == "p":
                start = len(line) - max(widths[-1], len(row[-1]))
                wrapped = textwrap.wrap(
                    row[-1], widths[-1], break_long_words=False, break_on_hyphens=False
                )
                line = line[:start] + ("\n" + " " * start).join(wrapped)
            lines.append(line.rstrip())
            if self._head and number == 0:
                lines.append("-" * WIDTH)
        return "\n".join([*lines, "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        lines = [f'<table class="simpletable {_NO_MATH}" style="margin-bottom: 0.8em">']
        if self.title:
            lines.append(f"<caption>{for_html(self.title)}</caption>")
        for number, row in enumerate(self._head + self._body):
            cells = []
            for cell, align in zip(row, self._aligns, strict=True):
                heading = number == 0 if self._head else align == "l"
                tag, side = "th" if heading else "td", "right" if align == "r" else "left"
                style = f"text-align: {side}; padding: 0.15em 0.6em"
                cells.append(f'<{tag} style="{style}">{for_html(cell)}</{tag}>')
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = self._aligns.replace("p", r"p{0.5\linewidth}")
        lines = [rf"\begin{{tabular}}{{{columns}}}"]
        if self.title:
            title = rf"\textbf{{{for_latex(self.title)}}}"
            lines.append(rf"\multicolumn{{{len(self._aligns)}}}{{c}}{{{title}}} \\")
        for part in filter(None, (self._head, self._body)):
            lines += [r"\hline", *(" & ".join(map(for_latex, row)) + r" \\" for row in part)]
        lines += [r"\hline", r"\end{tabular}"]
        return "\n".join([r"\begin{center}", *lines, r"\end{center}"] if center else lines)

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title]] * bool(self.title) + self._head + self._body)


class Report(Summary):
    """`extra_txt` holds one paragraph per line."""

    def _paragraphs(self) -> list[str]:
        return (self.extra_txt or "").splitlines()

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        notes = [
            textwrap.fill(p, WIDTH, subsequent_indent="    ", break_on_hyphens=False)
            for p in self._paragraphs()
        ]
        return "\n".join([*(table.as_text() for table in self.tables), "", *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(for_html, self._paragraphs()))
        tables = [table.as_html() for table in self.tables]
        return "\n".join([*tables, f'<p class="{_NO_MATH}">{notes}</p>'])

    def as_latex(self) -> str:
        notes = [r"\noindent " + for_latex(paragraph) for paragraph in self._paragraphs()]
        return "\n\n".join([*(table.as_latex_tabular() for table in self.tables), *notes])

    def as_csv(self) -> str:
        tables = [table.as_csv() for table in self.tables]
        return "\n".join([*tables, _csv([paragraph] for paragraph in self._paragraphs())])
