"""The processes that share one solve. Each holds some of the variables, and all take the same steps."""

from bixel.solvers.terms import Vector


class Team:
    """This one is a single process."""

    size = 1

    def total(self, values: Vector) -> Vector:
        """The sum over the members. Every member must ask at the same point, and gets the very same numbers."""
        return values

    def sum(self, value: float) -> float:
        return value


ALONE = Team()
