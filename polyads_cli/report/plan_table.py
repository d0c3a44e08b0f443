"""The output of `polyads plan`."""

import json
from collections.abc import Iterable, Mapping
from typing import Any

from polyads_cli.runtime.files import write_text
from polyads_cli.runtime.limits import in_bytes, in_time


def render_plan(plan: Mapping[str, Any], format: str) -> str:
    if format == "json":
        return json.dumps(plan, indent=2, allow_nan=False) + "\n"
    if format == "csv":
        return f"{','.join(plan)}\n{','.join('' if value is None else str(value) for value in plan.values())}\n"
    if plan["n_polyads"] is None:
        size = {"Cells": f"about {plan['n_cells']:,} can matter"}
    else:
        sampled = f", sampled from about {plan['all_polyads']:,}" if plan["n_polyads"] < plan["all_polyads"] else ""
        size = {"Polyads": f"about {plan['n_polyads']:,}{sampled}"}
    lines = {
        "Edges": f"{plan['n_edges']:,}",
        **size,
        "Disk": f"{in_bytes(plan['disk_bytes'])} of {in_bytes(plan['disk_available'])} free",
        "Memory": f"{in_bytes(plan['memory_bytes'])} of {in_bytes(plan['memory_limit'])} allowed",
        "Time": f"{in_time(plan['seconds'])} on {plan['threads']} of this machine's cores",
    }
    return "".join(f"{name:<9}{value}\n" for name, value in lines.items())


def save_plan(plan: Mapping[str, Any], paths: Iterable[str]) -> None:
    for path in paths:
        write_text(path, render_plan(plan, path.rpartition(".")[2].lower()))
