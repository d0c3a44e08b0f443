"""How the levels of a factor read in tables and plots, where the bare number would say little, or mislead."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

from polyads_cli.inference.result import Result

LOW, HIGH = "low", "high"


def binned_end(results: Sequence[Result], factor: str, level: str) -> str | None:
    """LOW or HIGH if the factor is clipped at this level in each of the results, so that it stands for all beyond."""
    ends = {_end(result, factor, level) for result in results}
    return ends.pop() if len(ends) == 1 else None


def label_of(results: Sequence[Result], factor: str, level: str) -> str | None:
    """The date or the value label that a level's number stands for, unless the results disagree on it."""
    labels = set()
    for result in results:
        with suppress(KeyError, TypeError):
            labels.add(str(result.model["level_labels"][factor][level]))
    return labels.pop() if len(labels) == 1 else None


def in_words(results: Sequence[Result], factor: str, level: str) -> str:
    text = label_of(results, factor, level) or level
    return text + {LOW: " or less", HIGH: " or more", None: ""}[binned_end(results, factor, level)]


def in_signs(results: Sequence[Result], factor: str, level: str) -> str:
    sign = {LOW: "≤ ", HIGH: "≥ ", None: ""}[binned_end(results, factor, level)]
    return sign + (label_of(results, factor, level) or re.sub(r"^-(?=\d)", "−", level))


def with_term(results: Sequence[Result], term: str) -> list[Result]:
    """The results whose model has a term, with an estimate or without."""
    return [r for r in results if term in [c.term for c in r.coefficients] + [d.term for d in r.dropped]]


def definitions_of(result: Result) -> Mapping[str, str]:
    """What `--define` made, by name."""
    saved = result.model.get("define")
    return saved if isinstance(saved, Mapping) else {}


def _end(result: Result, factor: str, level: str) -> str | None:
    # Python reads the arithmetic of a formula well enough to find its outermost call. If it cannot, nothing is marked.
    with suppress(SyntaxError, ValueError, RecursionError, MemoryError):
        bounds = _bounds(_parsed(factor), definitions_of(result))
        return next((end for end, bound in zip((LOW, HIGH), bounds, strict=True) if bound == float(level)), None)
    return None


def _parsed(expression: str) -> ast.expr:
    return ast.parse(expression.strip().replace("`", ""), mode="eval").body


def _bounds(node: ast.expr, definitions: Mapping[str, str]) -> list[object]:
    match node:
        case ast.Name(name) if name in definitions:
            others = {key: value for key, value in definitions.items() if key != name}
            return _bounds(_parsed(str(definitions[name])), others)
        case ast.Call(ast.Name("coalesce" | "I"), [first, *_]):
            return _bounds(first, definitions)
        case ast.Call(ast.Name("clip"), [_, low, high]):
            return [ast.literal_eval(low), ast.literal_eval(high)]
        case ast.Call(ast.Name("min" | "max" as name), [first, second]):
            bound, inner = (first, second) if isinstance(first, ast.Constant | ast.UnaryOp) else (second, first)
            least, most = _bounds(inner, definitions)
            return [ast.literal_eval(bound), most] if name == "max" else [least, ast.literal_eval(bound)]
    return [None, None]
