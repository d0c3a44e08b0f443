"""Tables as HTML: a page that needs no other file, or a part of one for a notebook."""

import html
from collections.abc import Sequence

from polyads_cli.reporting.escaping import printable
from polyads_cli.reporting.tables.model import INDENT, Facts, Row, Table

_STYLE = """<style>
.polyads table { border-collapse: collapse; margin: 0.6em 0; font-variant-numeric: tabular-nums; }
.polyads caption { caption-side: top; padding-bottom: 0.4em; }
.polyads thead { border-top: 2px solid; }
.polyads tbody { border-top: 1px solid; }
.polyads tbody:last-of-type { border-bottom: 2px solid; }
.polyads th, .polyads td { padding: 0.1em 0.6em; font-weight: normal; text-align: right; }
.polyads td { white-space: nowrap; }
.polyads .words { text-align: left; }
.polyads .indented { padding-left: 1.6em; }
.polyads .group { text-align: center; border-bottom: 1px solid; }
.polyads .overhang { display: inline-block; width: 0; white-space: pre; }
.polyads p { margin: 0.2em 0; max-width: 45em; font-size: 85%; }
.polyads dl { display: grid; grid-template-columns: max-content auto; column-gap: 1.5em; }
.polyads dt, .polyads dd { float: none; width: auto; margin: 0; padding: 0; }
</style>"""


def page(table: Table) -> str:
    head = f'<head>\n<meta charset="utf-8"/>\n<title>{_text(table.title or "Table")}</title>\n{_STYLE}\n</head>'
    return f'<!DOCTYPE html>\n<html lang="en">\n{head}\n<body>\n{_division([table])}\n</body>\n</html>\n'


def fragment(blocks: Sequence[Table | Facts]) -> str:
    return f"{_STYLE}\n{_division(blocks)}"


def _division(blocks: Sequence[Table | Facts]) -> str:
    # The other classes keep a notebook from reading the text between two dollars as maths.
    lines = ['<div class="polyads tex2jax_ignore mathjax_ignore">']
    for block in blocks:
        lines += _table(block) if isinstance(block, Table) else _facts(block)
    return "\n".join([*lines, "</div>"])


def _text(text: str) -> str:
    """ASCII, which passes through any console or redirect unharmed."""
    return html.escape(printable(text)).encode("ascii", "xmlcharrefreplace").decode("ascii")


def _facts(facts: Facts) -> list[str]:
    items = [f"<dt>{_text(name)}</dt><dd>{_text(text)}</dd>" for name, text in facts.lines if text]
    return ["<dl>", *items, "</dl>"] if items else []


def _table(table: Table) -> list[str]:
    overhangs = table.overhangs()
    lines = ["<table>"]
    if table.title:
        lines.append(f"<caption>{_text(table.title)}</caption>")
    lines += ["<thead>", *_groups(table), _row(table, table.header, overhangs, "th"), "</thead>"]
    for rows in filter(None, table.sections):
        lines += ["<tbody>", *(_row(table, row, overhangs, "td") for row in rows), "</tbody>"]
    return [*lines, "</table>", *(f"<p>{_text(note)}</p>" for note in table.notes)]


def _groups(table: Table) -> list[str]:
    cells = ""
    reached = 0
    for name, columns in table.spans():
        cells += "<th></th>" * (columns.start - reached)
        cells += f'<th class="group" colspan="{len(columns)}">{_text(name)}</th>'
        reached = columns.stop
    return [f"<tr>{cells}</tr>"] if cells else []


def _row(table: Table, row: Row, overhangs: Sequence[int], tag: str) -> str:
    cells = []
    for column, cell in enumerate(row):
        if column < table.labels:
            classes = "words indented" if cell.startswith(INDENT) else "words"
            cells.append(f'<th class="{classes}">{_text(cell.strip(" "))}</th>')
            continue
        overhang = table.overhang(cell)
        content = _text(cell.removesuffix(overhang))
        if overhang:
            content += f'<span class="overhang">{_text(overhang)}</span>'
        cells.append(f'<{tag} style="padding-right: {overhangs[column] + 1}ch">{content}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
