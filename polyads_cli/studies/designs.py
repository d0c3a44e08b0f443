"""The simulated designs: their parameters, their true coefficients and how to fit them."""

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

PLANTED_TERM = "planted"
_DENSITY = "The expected share of cells that are positive. Default: 0.1."


def _size(default: int, most: int) -> Any:
    return option(default, whole(2, most), "The number of nodes of i, and of j.", "N")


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


@dataclass(frozen=True)
class ThreeWay(Design):
    """The paper's panel of five periods, with a covariate that is correlated with the effects."""

    name = "three-way"
    dims = ("i", "j", "t")
    truth: ClassVar = {"x": 1.0}
    periods: ClassVar[int] = 5

    size: int = _size(100, 100_000)
    density: float | None = option(None, between(0, 1), _DENSITY, "SHARE")
    sparse: bool = option(False, switch, "Instead of a density: 4 sqrt(cells) edges are expected.")
    noise: str = option(
        "poisson",
        choice("poisson", "gamma-rate", "gamma-shape"),
        "Poisson counts, or negative binomial ones whose gamma has a fixed rate or a fixed shape.",
        "poisson|gamma-rate|gamma-shape",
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
        return 4 / math.sqrt(self.size**2 * self.periods) if self.sparse else self.density or 0.1

    @property
    def gamma_parameter(self) -> float:
        return self.gamma or 0.1


@dataclass(frozen=True)
class FourWay(Design):
    """The paper's flows between cities by sector and period, with a shock among neighbours."""

    name = "four-way"
    dims = ("i", "j", "k", "t")
    truth: ClassVar = {"x": 20.0}
    sectors: ClassVar[int] = 3
    periods: ClassVar[int] = 5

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
        return {"max_polyads": TWO_WAY_BUDGET} if self.target_edges**2 / 2 > TWO_WAY_BUDGET else {}


@dataclass(frozen=True)
class Claims(Design):
    """A stand-in for the paper's confidential visits of patient groups to doctors, with its sizes."""

    name = "claims"
    dims = ("i", "j", "t")
    count = "visits"
    truth: ClassVar = {"minutes:post:treated": 0.002, "same_city:post:treated": -0.05, "same_sex:post:treated": 0.02}
    periods: ClassVar[int] = 34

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
class Planted(Design):
    """An effect planted in the user's own panel. Only a study can draw it."""

    name = "planted"

    share: float = option(1.0, between(0, 1, or_high=True), "The share of the pairs in each draw.", "SHARE")
    effect: float = option(-0.3, between(-10, 0, or_high=True), "The true coefficient.", "VALUE")
    least: int = option(0, whole(0), "Keep only the pairs whose count is always this or more.", "K")

    @property
    def truth(self) -> Mapping[str, float]:  # type: ignore[override]
        return {PLANTED_TERM: self.effect}

    def fit_options(self) -> dict[str, Any]:
        return {}


DESIGNS: Mapping[str, type[Design]] = {kind.name: kind for kind in (ThreeWay, FourWay, Binary, TwoWay, Claims)}


STUDY_DESIGNS: Mapping[str, type[Design]] = {**DESIGNS, Planted.name: Planted}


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
