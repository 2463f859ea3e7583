"""The job's [search] table, whose keys depend on the method."""

from collections.abc import Callable
from typing import Annotated, Self

from pydantic import Field

from bixel.datasets.tables.toml_tables import Count, NonNegative, Positive, Table


class SearchTable(Table):
    count: Count | None = None
    time_limit: Positive | None = None

    def anchored(self, absolute: Callable[[str], str]) -> Self:
        """With its paths made absolute."""
        return self


class Clearance(SearchTable):
    """The keys of a search that makes up its own directions."""

    noncoplanar: bool = False
    max_tilt: Annotated[NonNegative, Field(le=90)] = 45.0
    max_couch_below: Annotated[NonNegative, Field(le=90)] = 20.0
