"""Which terms can be estimated: not those that are absorbed, collinear or separated."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from polyads_cli.data.covariates.factors import Term
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.polyad_effects import Effects
from polyads_cli.errors import DataError, NothingToEstimateError
from polyads_cli.inference.rank import rank_in_order
from polyads_cli.inference.result import Dropped
from polyads_cli.methods.polyads.runner import Runner
from polyads_cli.methods.polyads.solve.polyads import Selection
from polyads_cli.methods.polyads.solve.separation import find_direction, tempered_sums, typical_sizes
from polyads_cli.methods.polyads.solve.survey import Survey, take_survey
from polyads_cli.spec.options import ModelOptions


@dataclass(frozen=True, eq=False)
class Identified:
    """`free` and `reported` are positions in `selection.terms`, and so are the terms of `survey`."""

    selection: Selection
    free: list[int]
    """The terms that Newton moves. Some may be separated, and there only for what remains of their combination."""
    reported: list[int]
    dropped: list[Dropped]
    survey: Survey
    decided: int
    """The polyads that separation decides."""


def require_polyads(found: int, dataset: Dataset, model: ModelOptions, floor: int) -> None:
    if found:
        return
    if floor > model.min_count:
        raise NothingToEstimateError(
            "No polyad has positive counts at all its corners, and the covariates are unknown at the zero cells. "
            "Add rows with a count of 0, or give the covariates with --table or --features."
        )
    corners = 2 ** len(dataset.effects.families[0])
    need = f"all {corners} corners at {floor} or more" if floor else f"{corners // 2} alternate corners positive"
    need += ", and the others 0" if model.model == "logit" else ""
    raise NothingToEstimateError(
        f"There is no active polyad among the {len(dataset.edges):,} edges: no box of observed cells has {need}. "
        "Merge nodes or periods into larger ones, or name fewer fixed effects after |."
    )


def identify(runner: Runner, survey: Survey, dataset: Dataset) -> Identified:
    terms = dataset.terms
    if not survey.polyads:
        raise NothingToEstimateError("The sample holds no active polyad. Raise --max-polyads.")
    for term, squares, informing in zip(terms, np.diag(survey.gram), survey.informing, strict=True):
        if informing and not 1e-280 < squares < 1e280:
            raise DataError(f"The term {term.name} is too large or too small to square. Change its units.")
    noise = np.square([term.precision for term in terms])
    live = np.flatnonzero(np.diag(survey.gram) > noise * survey.size).tolist()
    dropped = {k: Dropped(term.name, "absorbed", _absorber(term, dataset.effects)) for k, term in enumerate(terms)}
    dropped = {k: reason for k, reason in dropped.items() if k not in live}
    selection, everything = Selection(tuple(live)), list(range(len(live)))
    free, separated, decided = everything, [], 0

    # Full rank on the two-sided polyads rules out both collinearity and separation, and is the usual case.
    if rank_in_order(survey.two_sided_gram, noise * survey.size, live).relations:
        noise, scale = noise[live], typical_sizes(runner, selection)
        sums = tempered_sums(runner, selection, scale)
        rank = rank_in_order(sums["gram"], noise * sums["size"], everything)
        for k, relation in rank.relations.items():
            others = ", ".join(terms[live[other]].name for other in np.flatnonzero(relation) if other != k)
            detail = f"is a combination of {others or 'earlier terms'} and the fixed effects, to its stored precision"
            dropped[live[k]] = Dropped(terms[live[k]].name, "collinear", detail)
        free = candidates = rank.independent
        while ways := rank_in_order(sums["two_sided_gram"], noise * sums["two_sided_size"], free).relations:
            direction = find_direction(runner, selection, scale, sums, np.stack(list(ways.values()), axis=1))
            if direction is None:
                break
            selection = Selection(selection.terms, (*selection.directions, tuple(direction.tolist())))
            sums = tempered_sums(runner, selection, scale)
            rank = rank_in_order(sums["gram"], noise * sums["size"], candidates)
            free = rank.independent
            separated = [k for k in candidates if any(relation[k] for relation in rank.relations.values())]
    for k in separated:
        detail = "predicts some counts perfectly, alone or with other terms, so its estimate is not finite"
        dropped[live[k]] = Dropped(terms[live[k]].name, "separated", detail)

    reasons = [dropped[k] for k in sorted(dropped)]
    reported = [k for k in free if k not in separated]
    if not reported:
        listed = "; ".join(f"{reason.term} is {reason.reason}: it {reason.detail}" for reason in reasons[:10])
        raise NothingToEstimateError(
            f"No term is left to estimate. {listed or 'The formula has none'}. A term must vary within the fixed "
            "effects: interact it with something that varies over another dim, or name fewer effects after |."
        )
    if selection.directions:
        informative = take_survey(runner, Selection(selection.terms)).informative if dropped else survey.informative
        survey = take_survey(runner, selection)
        decided = informative - survey.informative
    else:
        survey = _narrowed(survey, live)
    return Identified(selection, free, reported, reasons, survey, decided)


def _narrowed(survey: Survey, terms: list[int]) -> Survey:
    block = np.ix_(terms, terms)
    return dataclasses.replace(
        survey,
        informing=survey.informing[terms],
        gram=survey.gram[block],
        two_sided_gram=survey.two_sided_gram[block],
        size=survey.size[terms],
        nodes=[marks[[*terms, -1]] for marks in survey.nodes],
    )


def _absorber(term: Term, effects: Effects) -> str:
    level = frozenset(axis for factor in term.factors for axis in factor.level)
    if not level:
        return "is constant, so any fixed effect absorbs it"
    if effect := effects.absorbing(level):
        dims = " and ".join(effects.dims[axis] for axis in sorted(level))
        return f"depends on {dims} alone, so the fixed effect {effect} absorbs it"
    return f"does not vary within any polyad, so the fixed effects {' + '.join(effects.names)} absorb it"
