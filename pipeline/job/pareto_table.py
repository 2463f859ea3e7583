"""The job's [pareto] table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from bixel.datasets.tables.text import squeezed
from bixel.datasets.tables.toml_tables import Count, NonNegative, Several, Table

PLANS_A_METRIC = 4


class ParetoTable(Table):
    between: Annotated[Several[Annotated[str, Field(max_length=300)]], Field(min_length=2, max_length=8)]
    plans: Annotated[Count, Field(le=100)] | None = None
    weights: Several[NonNegative] | None = None  # of one plan

    @property
    def count(self) -> int:
        return self.plans or PLANS_A_METRIC * len(self.between)

    @model_validator(mode="after")
    def _agrees(self) -> Self:
        metrics = len(self.between)
        if len(set(map(squeezed, self.between))) < metrics:
            raise ValueError("names one metric twice")
        if self.count < metrics:
            raise ValueError(f"needs at least {metrics} plans: the best one for each metric")
        if self.weights is not None and len(self.weights) != metrics:
            raise ValueError(f"has {len(self.weights)} weights for {metrics} metrics")
        return self
