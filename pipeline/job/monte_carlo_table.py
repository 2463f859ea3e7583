"""The job's [monte_carlo] table."""

from typing import Annotated

from pydantic import Field, field_validator

from bixel.datasets.tables.toml_tables import Number, Table

USUAL_UNCERTAINTY, LEAST_UNCERTAINTY, MOST_UNCERTAINTY = 0.02, 0.001, 0.2


class MonteCarloTable(Table):
    uncertainty: Number = USUAL_UNCERTAINTY
    seed: Annotated[int, Field(ge=0, lt=2**63, strict=True)] = 0

    @field_validator("uncertainty")
    @classmethod
    def _is_a_share(cls, share: float) -> float:
        if not LEAST_UNCERTAINTY <= share <= MOST_UNCERTAINTY:
            raise ValueError(f"must be from {LEAST_UNCERTAINTY} to {MOST_UNCERTAINTY}, not {share:g}. 2% is 0.02")
        return share
