"""Where measured figures go: raw results in a folder, tables in marked blocks of the docs."""

from __future__ import annotations

from pathlib import Path

RESULTS = Path(__file__).parent / "results"
DOCS = Path(__file__).parents[1] / "docs"


def replace_block(page: str, name: str, text: str) -> None:
    """Rewrite what stands between ``<!-- name -->`` and ``<!-- /name -->``."""
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = path.read_text(encoding="utf-8").split(start)
    path.write_text(f"{before}{start}\n\n{text}\n\n{end}{rest.split(end)[1]}", encoding="utf-8")
