"""What a sample's curves show a reader: survival, net survival or a cumulative incidence.

Models and tests work with the chance of being free of the event. A reader of a competing-risks
analysis is shown one minus that, and so differences of the opposite sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from weightedkm._naming import and_list, titled
from weightedkm._types import Alternative

_Values = TypeVar("_Values")


@dataclass(frozen=True)
class Outcome:
    """The names of the curves and of their areas, and which way up they are shown."""

    name: str
    area_name: str
    # The label of a curve that has none: in tables, after lifelines, and in a legend.
    labels: tuple[str, str]
    # The axis of a figure, for the curves and for one minus them.
    axis_names: tuple[str, str]
    # The work that a comparison of the areas cites, if any.
    area_source: str = ""
    # Net survival is reported at whole years, and has no median.
    is_net: bool = False
    # With competing risks: the event of interest, and the causes that compete with it.
    cause: str | None = None
    other_causes: str = ""

    @property
    def is_incidence(self) -> bool:
        """Whether the curves are shown rising, and their areas as time lost."""
        return self.cause is not None

    @property
    def value(self) -> str:
        """The quantity of a curve at one time, in a report's `estimates`."""
        return "risk" if self.is_incidence else "survival"

    @property
    def column(self) -> str:
        """The column of the same in a fit's tables."""
        return "incidence" if self.is_incidence else "survival"

    @property
    def area(self) -> str:
        """The quantity of an area."""
        return "time_lost" if self.is_incidence else "restricted_mean"

    def shown(self, event_free: _Values, whole: Any = 1) -> _Values:
        """Turn chances of being free of the event, or areas up to `whole`, into what is shown."""
        return whole - event_free if self.is_incidence else event_free

    def directed(self, estimate: Any, lower: Any, upper: Any) -> tuple[Any, Any, Any]:
        """Turn a test's difference and its limits into the group minus the reference, as shown."""
        return (0.0 - estimate, -upper, -lower) if self.is_incidence else (estimate, lower, upper)

    def side(self, alternative: Alternative) -> Alternative:
        """Turn a test's alternative likewise: less survival is a greater incidence."""
        if not self.is_incidence or alternative == "two-sided":
            return alternative
        return "less" if alternative == "greater" else "greater"


SURVIVAL = Outcome(
    "survival",
    "restricted mean survival time",
    ("WKM_estimate", "Weighted Kaplan-Meier"),
    ("survival probability", "cumulative incidence"),
    "Uno et al., 2014",
)
# Its estimate can pass 1, so it is not called a probability.
NET_SURVIVAL = Outcome(
    "net survival",
    "restricted mean net survival time",
    ("Net survival", "Net survival"),
    ("net survival", "1 minus net survival"),
    is_net=True,
)


def incidence_of(event: Any, *competing: Any) -> Outcome:
    """Return the outcome of a competing-risks analysis."""
    cause, *others = (titled(x, (), "cause") for x in (event, *competing))
    return Outcome(
        name := f"cumulative incidence of {cause}",
        f"restricted mean time lost to {cause}",
        (f"CIF_{event}", cause),
        (name, name),
        "Andersen, 2013",
        cause=cause,
        other_causes=and_list(others) or "no other cause",
    )


def outcome_in(attrs: Mapping[Any, Any]) -> Outcome:
    """Return the outcome of a table of tests, as far as its ``attrs`` tell."""
    kind = incidence_of("the event") if attrs.get("competing") else SURVIVAL
    return replace(
        kind,
        name=attrs.get("curve_name", kind.name),
        area_name=attrs.get("area_name", kind.area_name),
        area_source=attrs.get("area_source", kind.area_source),
    )
