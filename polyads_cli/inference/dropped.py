"""Which terms get a number, as the methods on the table find out."""

import json

import numpy as np

from polyads_cli.data.dataset import Dataset
from polyads_cli.errors import NothingToEstimateError
from polyads_cli.inference.rank import Rank
from polyads_cli.inference.result import Dropped
from polyads_cli.runtime.workdir import Arrays


class DroppedTerms:
    """Why each term without a number has none, by its position in the dataset's terms."""

    def __init__(self, dataset: Dataset) -> None:
        self._dataset = dataset
        self._dropped: dict[int, Dropped] = {}
        on_dims = [effect for effect in dataset.fixed_effects if effect.has_level and effect.axes is not None]
        for k, term in enumerate(dataset.terms):
            level = frozenset(axis for factor in term.factors for axis in factor.level)
            effect = next((e for e in on_dims if level <= e.level), None)
            if not level:
                self.drop(k, "absorbed", "is constant, so any fixed effect absorbs it")
            elif effect:
                dims = " and ".join(dataset.dims[axis] for axis in sorted(level))
                self.drop(k, "absorbed", f"depends on {dims} alone, so the fixed effect {effect.name} absorbs it")

    @property
    def dropped(self) -> list[Dropped]:
        return [self._dropped[k] for k in sorted(self._dropped)]

    def standing(self) -> list[int]:
        """The terms that may yet get a number. There is at least one, if the model has any."""
        self.require_any()
        return [k for k in range(len(self._dataset.terms)) if k not in self._dropped]

    def require_any(self) -> None:
        """Refuse a model whose terms have all been dropped."""
        if not self._dataset.terms or len(self._dropped) < len(self._dataset.terms):
            return
        listed = "; ".join(f"{reason.term} is {reason.reason}: it {reason.detail}" for reason in self.dropped[:10])
        advice = (
            "A term must vary within the fixed effects: interact it with something that varies over another dim, or"
            if any(reason.reason != "separated" for reason in self.dropped)
            else "The data are too few: merge nodes or periods into larger ones, or"
        )
        raise NothingToEstimateError(f"No term is left to estimate. {listed}. {advice} name fewer effects after |.")

    def to_arrays(self) -> Arrays:
        entries = [(k, dropped.reason, dropped.detail) for k, dropped in self._dropped.items()]
        return {"dropped terms": np.frombuffer(json.dumps(entries).encode(), np.uint8)}

    def restore(self, arrays: Arrays) -> None:
        for entry in json.loads(arrays["dropped terms"].tobytes()):
            self.drop(*entry)

    def drop(self, term: int, reason: str, detail: str) -> None:
        self._dropped.setdefault(term, Dropped(self._dataset.terms[term].name, reason, detail))

    def note_dependent(self, terms: list[int], rank: Rank, unvarying: str) -> None:
        """`rank` is over `terms`. `unvarying` describes a term that has nothing left of its own."""
        for k, relation in rank.relations.items():
            others = dict.fromkeys(self._dataset.terms[terms[n]].name for n in np.flatnonzero(relation) if n != k)
            if others:
                detail = f"is a combination of {', '.join(others)} and the fixed effects, to its stored precision"
                self.drop(terms[k], "collinear", detail)
            else:
                self.drop(terms[k], "absorbed", unvarying)

    def note_redundant(self, terms: list[int], rank: Rank) -> None:
        effects = " + ".join(effect.name for effect in self._dataset.fixed_effects)
        self.note_dependent(terms, rank, f"has nothing left once the fixed effects {effects} are removed")

    def note_separated(self, terms: list[int], rank: Rank) -> None:
        """Terms that were independent, and are not on the cells that are left."""
        detail = "predicts some counts perfectly, alone or with other terms, so its estimate is not finite"
        for relation in rank.relations.values():
            for n in np.flatnonzero(relation):
                self.drop(terms[n], "separated", detail)
