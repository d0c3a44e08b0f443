"""The headings under which `--help` and the command reference list options."""

from collections.abc import Iterable

import click

GROUPS = {
    "Cells and counts": "dims count count_rows duplicates undirected period where by weights absent min_count",
    "Covariates": "formula define nodes spells table key level fill features",
    "Estimator": "method methods correction model weighting max_polyads seed max_iter tol",
    "Inference": "variance exact_leverage cluster dyadic confidence wald lincom",
    "Means and what-ifs": "fitted what_if hold",
    "Reading files": "missing strip_flags as_text wide sheet decimal date_order delimiter encoding",
    "Confidentiality": "min_units unit_dims show_values",
    "Resources": "workdir threads memory scheduler chunk_size",
    "Terms and numbers": "keep rename rate_ratios intervals stars digits",
    "Headings and notes": "label caption latex_label footer note warnings",
    "Output": "format out out_dir plot quiet verbose",
}
"""Options by their names, in the order shown."""
FALLBACK = "Options"
# With no more than these to put under headings, the list reads better whole.
_FEW = 12


def grouped(options: Iterable[click.Parameter]) -> dict[str, list[click.Parameter]]:
    """Options by heading. Those that no group names come first: they are what sets a command apart."""
    every = {option.name: option for option in options}
    left = dict(every)
    groups = {title: [left.pop(name) for name in names.split() if name in left] for title, names in GROUPS.items()}
    if len(every) - len(left) <= _FEW:
        return {FALLBACK: list(every.values())}
    return {title: members for title, members in ({FALLBACK: list(left.values())} | groups).items() if members}
