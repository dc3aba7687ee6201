"""Benchmarks print Markdown, in the form in which docs/benchmarks.md holds it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence


def print_table(rows: Sequence[Mapping[str, str]]) -> None:
    headings = list(rows[0])
    for cells in [headings, ["---"] * len(headings), *([row[heading] for heading in headings] for row in rows)]:
        print(f"| {' | '.join(cells)} |")
    print(flush=True)
