"""The simulated designs: their parameters, their true coefficients and how to fit them."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from polyads_cli.errors import UsageError, suggest
from polyads_cli.spec import fields
from polyads_cli.spec.fields import between, choice, flag_of, option, switch, whole

# Past this many polyads, the suggested fit takes a sample of them.
CLAIMS_BUDGET = 10**9
TWO_WAY_BUDGET = 10**8

PAPER_PERIODS = 5
PLANTED_TERM = "planted"

# The fixed effects of the design `mixed`. The one without t follows units over time.
MIXED_EFFECTS = {
    "blocks": ("i^t", "j^t"),
    "three-way": ("i^j", "i^t", "j^t"),
    "within-groups": ("i^j^k", "i^k^t", "j^k^t"),
    "four-way": ("i^j^k", "i^j^t", "i^k^t", "j^k^t"),
    "undirected": ("i^j", "i^t", "j^t"),
    "columns": ("i^j", "region^t", "j^t"),
    "symmetric-pairs": ("pair", "i^t", "j^t"),
    "pair-trends": ("i^j[t]", "i^t", "j^t"),
}
# Its default sizes aim at this many edges, which a method fits in a moment. Dense designs need more, as they keep
# the share of positive cells under the second number.
MIXED_EDGES = 2_500
MIXED_DENSITY = 0.6
# It holds every cell in memory.
MIXED_MOST_CELLS = 20_000_000

_SIZE = "The number of nodes of i, and of j."
_DENSITY = "The expected share of cells that are positive. Default: 0.1."


def _size(default: int, most: int) -> Any:
    return option(default, whole(2, most), _SIZE, "N")


def _chance(value: Any) -> float:
    if not isinstance(value, bool) and value in (0, "0", "0.0"):
        return 0.0
    return float(between(0, 1)(value))


@dataclass(frozen=True)
class Design:
    """A way to draw networks whose coefficients are known. Its fields are its parameters."""

    name: ClassVar[str]
    dims: ClassVar[tuple[str, ...]]
    count: ClassVar[str] = "y"
    truth: ClassVar[Mapping[str, float]]

    def fit_options(self) -> dict[str, Any]:
        """The options of `fit` that state the true model, other than node files."""
        return {"dims": list(self.dims)}

    def budget_options(self) -> dict[str, Any]:
        """The options of `fit` that keep a very large draw affordable."""
        return {}

    def changed_parameters(self) -> dict[str, Any]:
        """Those that differ from their defaults. They fix a study's seeds, so a new parameter changes none."""
        defaults = dataclasses.asdict(type(self)())
        return {name: value for name, value in dataclasses.asdict(self).items() if value != defaults[name]}


@dataclass(frozen=True)
class ThreeWay(Design):
    """The paper's panel of five periods, with a covariate that is correlated with the effects."""

    name = "three-way"
    dims = ("i", "j", "t")
    truth: ClassVar = {"x": 1.0}

    size: int = _size(100, 100_000)
    density: float | None = option(None, between(0, 1), _DENSITY, "SHARE")
    sparse: bool = option(False, switch, "Instead of a density: 4 sqrt(cells) edges are expected.")
    noise: str = option(
        "poisson",
        choice("poisson", "gamma-rate", "gamma-shape"),
        "poisson, or negative binomial counts whose gamma has a fixed rate (gamma-rate) or shape (gamma-shape).",
        "KIND",
    )
    gamma: float | None = option(None, between(0, 1e6), "That rate or shape. Default: 0.1.", "VALUE")
    delete: float = option(0.0, _chance, "The chance that an edge is then set to zero.", "CHANCE")

    def __post_init__(self) -> None:
        if self.sparse and self.density is not None:
            raise UsageError("--sparse sets the density itself. Leave out --density.")
        if self.gamma is not None and self.noise == "poisson":
            raise UsageError("--gamma needs --noise gamma-rate or --noise gamma-shape.")

    @property
    def target_density(self) -> float:
        if self.sparse:
            return 4 / math.sqrt(self.size**2 * PAPER_PERIODS)
        return self.density or 0.1

    @property
    def gamma_parameter(self) -> float:
        return self.gamma or 0.1


@dataclass(frozen=True)
class FourWay(Design):
    """The paper's flows between cities by sector and period, with a shock among neighbours."""

    name = "four-way"
    dims = ("i", "j", "k", "t")
    truth: ClassVar = {"x": 20.0}

    size: int = _size(200, 100_000)
    first_sector: int = option(1, whole(1, 3), "The first of sectors 1 to 3 that the shock reaches.", "K")
    first_period: int = option(3, whole(1, 5), "The first of periods 1 to 5 that the shock reaches.", "T")

    def fit_options(self) -> dict[str, Any]:
        return {**super().fit_options(), "fill": ["x=0"]}


@dataclass(frozen=True)
class Binary(Design):
    """Links between two sets of nodes, from a logit with an effect for each node."""

    name = "binary"
    dims = ("i", "j")
    truth: ClassVar = {"x": 1.0}

    size: int = _size(50, 2_000)
    density: float = option(0.1, between(0, 1), _DENSITY, "SHARE")

    def fit_options(self) -> dict[str, Any]:
        return {**super().fit_options(), "model": "logit"}


@dataclass(frozen=True)
class TwoWay(Design):
    """Gravity between two sets of places."""

    name = "two-way"
    dims = ("i", "j")
    distance: ClassVar[str] = "haversine(i.lat, i.lon, j.lat, j.lon)"
    truth: ClassVar = {distance: -0.002}

    size: int = _size(500, 10_000_000)
    edges: int | None = option(None, whole(1, 10**7), "The expected number of edges. Default: 4 per node of i.", "N")

    def __post_init__(self) -> None:
        if self.target_edges > self.size**2 / 2:
            raise UsageError("--edges can be at most half of the cells. Lower it, or raise --size.")

    @property
    def target_edges(self) -> int:
        return self.edges or 4 * self.size

    def fit_options(self) -> dict[str, Any]:
        return {**super().fit_options(), "formula": f"y ~ {self.distance}"}

    def budget_options(self) -> dict[str, Any]:
        polyads = self.target_edges**2 / 2
        return {"max_polyads": TWO_WAY_BUDGET} if polyads > TWO_WAY_BUDGET else {}


@dataclass(frozen=True)
class Claims(Design):
    """A stand-in for the paper's confidential visits of patient groups to doctors, with its sizes."""

    name = "claims"
    dims = ("i", "j", "t")
    count = "visits"
    truth: ClassVar = {"minutes:post:treated": 0.002, "same_city:post:treated": -0.05, "same_sex:post:treated": 0.02}

    share: float = option(
        0.04, between(0, 1, or_high=True), "The share of the paper's patient groups and doctors.", "SHARE"
    )

    def __post_init__(self) -> None:
        if self.doctors < 2:
            raise UsageError("--share leaves fewer than two doctors. Raise it.")

    @property
    def patient_groups(self) -> int:
        return round(69_265 * self.share)

    @property
    def doctors(self) -> int:
        return round(16_941 * self.share)

    def fit_options(self) -> dict[str, Any]:
        return {**super().fit_options(), "formula": "visits ~ (minutes + same_city + same_sex):post:treated"}

    def budget_options(self) -> dict[str, Any]:
        polyads = 9e11 * self.share**4
        return {"max_polyads": CLAIMS_BUDGET, "weighting": "balanced"} if polyads > CLAIMS_BUDGET else {}


@dataclass(frozen=True)
class Mixed(Design):
    """Any of several sets of effects, at any density, under any of several noises."""

    name = "mixed"
    truth: ClassVar = {"x": 1.0}
    nodes_per_region: ClassVar[int] = 4

    effects: str = option(
        "three-way", choice(*MIXED_EFFECTS), f"The fixed effects: {', '.join(MIXED_EFFECTS)}.", "KIND"
    )
    edges_per_effect: float | None = option(
        None, between(0, 1000), "The expected edges for each fixed effect. Default: 5.", "VALUE"
    )
    mean: float | None = option(None, between(0, 1e6), "Instead of that: the mean of a cell.", "VALUE")
    noise: str = option(
        "poisson",
        choice("poisson", "episodes", "gamma", "amounts"),
        "poisson, episodes (of geometric size), gamma (negative binomial) or amounts (lognormal, with zeros).",
        "KIND",
    )
    dispersion: float | None = option(
        None, between(1, 1000), "The variance over the mean. Default: 3 for episodes, 4 for gamma.", "VALUE"
    )
    term: str = option(
        "continuous", choice("continuous", "dummy"), "A dummy is a staggered treatment.", "continuous|dummy"
    )
    pair_spread: float | None = option(
        None, between(0, 5), "The spread of the pairs' effects. More makes links repeat. Default: 0.5.", "VALUE"
    )
    weight_spread: float | None = option(
        None, between(0, 5), "Give each cell a weight w, whose log has this spread. Default: no weights.", "VALUE"
    )
    size: int | None = option(None, whole(2, 100_000), _SIZE, "N")
    groups: int | None = option(None, whole(2, 100_000), "The number of nodes of k.", "N")
    periods: int | None = option(None, whole(2, 100_000), "The number of periods.", "N")

    def __post_init__(self) -> None:
        if self.mean is not None and self.edges_per_effect is not None:
            raise UsageError("--mean and --edges-per-effect both set the density. Leave one out.")
        if self.dispersion is not None and self.noise not in ("episodes", "gamma"):
            raise UsageError("--dispersion needs --noise episodes or --noise gamma.")
        if self.groups is not None and "k" not in self.dims:
            raise UsageError("--groups needs --effects within-groups or --effects four-way.")
        if self.pair_spread is not None and self.effects == "blocks":
            raise UsageError("--effects blocks has no effect for a pair. Leave out --pair-spread.")
        if math.prod(self.shape) > MIXED_MOST_CELLS:
            raise UsageError(f"The design mixed draws at most {MIXED_MOST_CELLS:,} cells. Lower the sizes.")

    @property
    def dims(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("i", "j", "k", "t") if self.effects in ("within-groups", "four-way") else ("i", "j", "t")

    @property
    def fixed_effects(self) -> tuple[str, ...]:
        return MIXED_EFFECTS[self.effects]

    @property
    def is_undirected(self) -> bool:
        return self.effects == "undirected"

    @property
    def target_edges_per_effect(self) -> float:
        return self.edges_per_effect or 5.0

    @property
    def variance_ratio(self) -> float:
        return self.dispersion or {"episodes": 3.0, "gamma": 4.0}.get(self.noise, 1.0)

    @property
    def unit_spread(self) -> float:
        return self.pair_spread or 0.5

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each dim. Those that are not given follow from the edges for each effect."""
        per_effect = self.target_edges_per_effect
        n_effects = MIXED_EDGES / per_effect
        if self.effects == "blocks":
            size = self.size or max(20, math.ceil(per_effect / MIXED_DENSITY))
            # In thin blocks most nodes have no edge, and so no effect. This is about the edges of an average node.
            per_node = max(per_effect - 1 / per_effect, 0.1)
            return size, size, self.periods or max(2, round(MIXED_EDGES / per_node / size))

        # The sets of effects that change with t. Each has about one effect for each node, group and period.
        sets = {"four-way": 3, "columns": 1 + 1 / self.nodes_per_region}.get(self.effects, 2)
        least_size = math.ceil(sets * per_effect / MIXED_DENSITY)
        if self.effects == "four-way":
            periods = self.periods or (4 if per_effect < 2 else 3)
            size = self.size or max(least_size, round(math.sqrt(n_effects / sets / periods)))
            return size, size, self.groups or size, periods
        if self.effects == "within-groups":
            periods = self.periods or (4 if per_effect < 8 else 3)
            size = self.size or max(least_size, 12)
            return size, size, self.groups or max(2, round(n_effects / sets / periods / size)), periods
        periods = self.periods or (5 if per_effect < 12 else 3)
        if self.effects == "pair-trends":
            periods = self.periods or 8  # A level and a trend leave little of fewer.
        size = self.size or max(least_size, round(n_effects / sets / periods))
        return size, size, periods

    def fit_options(self) -> dict[str, Any]:
        options = {**super().fit_options(), "formula": f"y ~ x | {' + '.join(self.fixed_effects)}"}
        if self.is_undirected:
            options["undirected"] = "i,j"
        if self.weight_spread:
            options["weights"] = "w"
        if self.effects == "columns":
            options["define"] = [f"region=floor((i - 1) / {self.nodes_per_region})"]
        if self.effects == "symmetric-pairs":
            options["define"] = [f"pair=min(i, j) * {self.shape[1]} + max(i, j)"]
        return options


@dataclass(frozen=True)
class Records(Design):
    """Raw files of consultations, patients, doctors and travel times. Only `simulate` can draw it."""

    name = "records"
    far_minutes: ClassVar[int] = 20
    effect_path: ClassVar[tuple[float, ...]] = (0.1, 0.2, 0.3)
    """The effect of the reform in the month in which a doctor joins and in the next ones. The last one stays."""

    patients: int = option(100_000, whole(2_000, 10_000_000), "The number of patients.", "N")
    months: int = option(12, whole(4, 240), "The number of months.", "N")
    files: str = option("csv", choice("csv", "parquet"), "The format of the files.", "csv|parquet")


@dataclass(frozen=True)
class Planted(Design):
    """An effect planted in the user's own panel. Only a study can draw it."""

    name = "planted"

    share: float = option(1.0, between(0, 1, or_high=True), "The share of the pairs in each draw.", "SHARE")
    effect: float = option(-0.3, between(-10, 0, or_high=True), "The true coefficient.", "VALUE")
    least: int = option(0, whole(0), "Keep only the pairs whose count is always this or more.", "K")
    thinning: str | None = option(
        None, choice("events", "bunches"), "What the treatment removes. Default: each in turn.", "events|bunches"
    )
    dispersion: float | None = option(None, between(1, 1e15), "Sizes the bunches. Default: the panel's own.", "VALUE")

    def __post_init__(self) -> None:
        if self.dispersion is not None and self.thinning == "events":
            raise UsageError('`dispersion` sizes the bunches, and thinning = "events" has none. Leave one out.')

    @property
    def truth(self) -> Mapping[str, float]:  # type: ignore[override]
        return {PLANTED_TERM: self.effect}

    def fit_options(self) -> dict[str, Any]:
        return {}


_NETWORKS = (ThreeWay, FourWay, Binary, TwoWay, Claims, Mixed)
DESIGNS: Mapping[str, type[Design]] = {kind.name: kind for kind in (*_NETWORKS, Records)}
STUDY_DESIGNS: Mapping[str, type[Design]] = {kind.name: kind for kind in (*_NETWORKS, Planted)}


def build_design(name: str, given: Mapping[str, Any], known: Mapping[str, type[Design]] = DESIGNS) -> Design:
    """A design from its name and parameters. None means not given."""
    if name not in known:
        raise UsageError(f"There is no design '{name}'.{suggest(name, known)} The designs are {', '.join(known)}.")
    own = fields.options_of(known[name])
    for parameter, value in given.items():
        if value is not None and parameter not in own:
            takes = ", ".join(map(flag_of, own))
            raise UsageError(f"{flag_of(parameter)} does not belong to the design {name}, which takes {takes}.")
    return fields.build(known[name], given)
