"""Under `--show-values`, the clusters behind the warnings that a few carry an estimate."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import polars as pl

from polyads_cli.data.covariates.columns import CellBatch
from polyads_cli.data.dataset import Dataset
from polyads_cli.data.groupings import Grouping
from polyads_cli.effects.clusters import Clusters
from polyads_cli.effects.shard import Shard
from polyads_cli.errors import Notice
from polyads_cli.methods.ppml.leverage import Leverage
from polyads_cli.methods.ppml.newton import Fit
from polyads_cli.methods.ppml.variance import Sandwich
from polyads_cli.spec.options import Settings

_NAMED = 3


class Namer:
    """`shown` are places among the fit's terms. Under `--min-units` no cluster is named, as it may be a unit."""

    def __init__(self, fit: Fit, clusters: Clusters, dataset: Dataset, settings: Settings, shown: np.ndarray) -> None:
        self._fit = fit
        self._clusters = clusters
        self._dataset = dataset
        self._shown = shown
        self._is_asked = settings.run.show_values and not settings.model.min_units

    def with_names(
        self, notices: Iterable[Notice], sums: Sandwich, leverage: Leverage | None = None
    ) -> Iterator[Notice]:
        """Each names those of the term that is worst off. The table's weights must be those behind the sums."""
        for notice in notices:
            named = ""
            if self._is_asked and notice.code == "few_informing_clusters":
                named = self._by_information(sums)
            elif self._is_asked and leverage and notice.code in ("influential_pairs", "approximate_leverage"):
                named = self._by_influence(sums, leverage)
            yield Notice(notice.code, f"{notice.finding} {named}".rstrip(), notice.remedy)

    def _by_information(self, sums: Sandwich) -> str:
        fit = self._fit
        place = self._shown[sums.informing[self._shown].argmin()]

        def information(shard: Shard) -> np.ndarray:
            return np.asarray(shard.weights * np.square(fit.residuals.at(shard) @ fit.influence[:, place]))

        largest = self._largest(information, power=1)
        return f"The largest parts of the information on {self._name(place)} are in {largest}."

    def _by_influence(self, sums: Sandwich, leverage: Leverage) -> str:
        fit = self._fit
        jackknife, adjusted = (np.diag(fit.in_terms(sums.covariances[kind])) for kind in ("jackknife", "adjusted"))
        ratios = np.divide(jackknife, adjusted, out=np.zeros(len(adjusted)), where=adjusted > 0)
        place = self._shown[ratios[self._shown].argmax()]

        def influence(shard: Shard) -> np.ndarray:
            x = np.ascontiguousarray(fit.residuals.at(shard))
            undone = leverage.undo(shard, shard.y - shard.weights, x, x @ fit.bread)
            return np.asarray(undone * (x @ fit.influence[:, place]))

        largest = self._largest(influence, power=2)
        return f"The largest parts of the variance of {self._name(place)} come from {largest}."

    def _name(self, place: int) -> str:
        return self._dataset.terms[self._fit.terms[place]].name

    def _largest(self, on_cells: Callable[[Shard], np.ndarray], power: int) -> str:
        """The clusters whose sums have the largest powers, in the way where the largest has the greatest share."""
        tops = [(way, self._shares(way, on_cells, power)) for way in self._clusters.ways]
        way, top = max(tops, key=lambda found: found[1]["share"][0])
        cells = top["cell"].to_numpy()
        return ", ".join(
            f"({self._spelled(way, cell)}) {share:.0%}" for cell, share in zip(cells, top["share"], strict=True)
        )

    def _shares(self, way: Grouping, on_cells: Callable[[Shard], np.ndarray], power: int) -> pl.DataFrame:
        keys = [f"key {number}" for number in range(len(way.keys))]

        def summed(frame: pl.DataFrame) -> pl.DataFrame:
            return frame.group_by(keys, maintain_order=True).agg(pl.col("sum").sum(), pl.col("cell").first())

        def on_shard(shard: Shard) -> pl.DataFrame:
            cells = shard.nodes()
            frame = pl.DataFrame(dict(zip(keys, way.codes(cells).T, strict=True)))
            return summed(frame.with_columns(sum=pl.Series(on_cells(shard)), cell=pl.Series(cells)))

        sizes = pl.col("sum") ** power
        shares = summed(pl.concat(self._fit.table.each(on_shard))).with_columns(share=sizes / sizes.sum())
        return shares.sort("share", descending=True, maintain_order=True).head(_NAMED)

    def _spelled(self, way: Grouping, cell: np.ndarray) -> str:
        dataset = self._dataset
        batch = CellBatch(np.array([cell], np.int32), dataset.columns)

        def value_of(name: str) -> object:
            if name in dataset.dims:
                axis = dataset.dims.index(name)
                return dataset.labels[axis][int(cell[axis])]
            return batch.column(name)[0][0]

        return ", ".join(f"{name}={value_of(name)}" for name in dict.fromkeys(key.name for key in way.keys))
