"""Renders an experiment's report as one HTML page that needs no other file."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape

from dopplernet.experiments.sweep.definition import Study
from dopplernet.experiments.sweep.results import Pooled, Row, capacities, shown, spell

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; color: #1c2430 }
img { max-width: 100% } h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccd } p { max-width: 48rem }
div { overflow-x: auto } table { border-collapse: collapse; font-size: 14px; margin: 1rem 0 }
th, td { padding: .15rem .7rem; text-align: right; white-space: nowrap; border-bottom: 1px solid #e4e7ee }
small { color: #556 } mark { background: #ffe9b8 }
"""


def whole_page(title: str, sections: Iterable[str]) -> str:
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{STYLE}</style><h1>{escape(title)}</h1>"
        "<p>All our figures are emulated. "
        "Each is a mean over seeds, with its 95% confidence interval if there are several.</p>"
        f"{''.join(sections)}</html>\n"
    )


def section(study: Study, rows: Sequence[Row], seeds: int, picture_png: bytes) -> str:
    metrics = shown(study, rows)
    parts = [f"<h2>{escape(study.name)}</h2>"]
    parts.append(f"<p>{escape(study.about)} <small>{seeds} seed{'s' if seeds > 1 else ''}.</small></p>")
    for row in rows:
        if row.failures:
            where = ", ".join(f"{key} = {spell(value)}" for key, value in row.values.items()) or study.name
            parts.append(
                f"<p><mark>{row.failures} of the trials for {escape(where)} failed, and are left out.</mark></p>"
            )
    if picture_png:
        source = f"data:image/png;base64,{base64.b64encode(picture_png).decode()}"
        parts.append(f'<img alt="The table below, drawn" src="{source}">')
    if study.limits:
        found = [capacities(rows, metric, limit) for metric, limit in study.limits.items()]
        headings = [
            f"Most {next(iter(rows[0].values))} with {metric} ≤ {limit:g}" for metric, limit in study.limits.items()
        ]
        cells = ([name, *("none" if each[name] is None else spell(each[name]) for each in found)] for name in found[0])
        parts.append(_table(["", *headings], (map(escape, row) for row in cells)))
    body = (
        [*(escape(spell(v)) for v in row.values.values()), *(_cell(row.figures[m]) for m in metrics)] for row in rows
    )
    table = _table([*rows[0].values, *metrics], body)
    return "".join(parts) + (f"<details><summary>All figures</summary>{table}</details>" if len(rows) > 16 else table)


def _cell(figure: Pooled) -> str:
    if math.isnan(figure.mean):
        return ""
    text = _number(figure.mean) + ("" if math.isnan(figure.margin) else f" <small>± {_number(figure.margin)}</small>")
    if figure.published is None:
        return text
    verdict = ""
    if figure.differs():
        verdict = f" <mark>ours is {'lower' if figure.mean < figure.published else 'higher'}</mark>"
    return f"{text}<br><small>published {figure.published:g}{verdict}</small>"


def _number(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _table(headings: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    return f"<div><table><tr>{head}</tr>{body}</table></div>"
