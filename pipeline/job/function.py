"""A user's own objective: a Python function in a job, on its way to wherever it is called."""

import pickle
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

from bixel.datasets.anatomy.grid import Floats
from bixel.datasets.errors import InputError

ROUNDING = 1e-9  # a value may be so far under 0


class OwnFunction:
    """The function as it was when its job was read, with all that it refers to. A job file keeps only its name.

    It travels as bytes and is unpacked by its first call, so that a worker that cannot load it can say why.
    """

    def __init__(self, name: str, packed: bytes | None = None) -> None:
        self.name, self.packed = name, packed

    @classmethod
    def of(cls, given: Any) -> "OwnFunction":
        if isinstance(given, OwnFunction):
            return given
        if isinstance(given, str):
            return cls(given)
        if not callable(given):
            raise ValueError(f"must be a Python function of a structure's dose, not {given!r}")
        inner = getattr(given, "func", given)  # of a `partial`
        name = str(getattr(inner, "__name__", type(inner).__name__)).strip("<>")
        try:
            return cls(name, cloudpickle.dumps(given))
        except Exception as error:
            raise ValueError(
                f"cannot be sent to the workers ({error}). It must not refer to an open file, a lock or the like"
            ) from None

    def __repr__(self) -> str:
        return f"<function {self.name}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnFunction) and (self.name, self.packed) == (other.name, other.packed)

    def __hash__(self) -> int:
        return hash(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFunction, (self.name, self.packed)

    @cached_property
    def _function(self) -> Callable[[Floats], Any]:
        assert self.packed
        try:
            function: Callable[[Floats], Any] = pickle.loads(self.packed)
        except Exception as error:
            raise self._fault(
                f"cannot be loaded on a worker ({type(error).__name__}: {error}). Define it in your script or "
                "notebook, or install its module where the workers run."
            ) from None
        return function

    def __call__(self, dose: Floats) -> tuple[float, Floats]:
        """Its value and its gradient, checked."""
        function = self._function
        try:
            answer = function(dose.copy())
        except Exception as error:
            place = "".join(f" in line {own.lineno}" for own in traceback.extract_tb(error.__traceback__)[1:2])
            raise self._fault(f"raised {type(error).__name__}{place}, {_for(dose)}: {error}") from error
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise self._fault(f"must return two things, its value and its gradient, not one {type(answer).__name__}.")
        try:
            value, gradient = (np.asarray(part).astype(np.float64, casting="same_kind") for part in answer)
        except (TypeError, ValueError, RuntimeError) as error:
            raise self._fault(f"must return a real number and an array of them ({error}).") from None
        if value.size != 1:
            raise self._fault(
                f"must return one number first, and then the gradient. The first has {value.size} values."
            )
        if gradient.shape != dose.shape:
            raise self._fault(f"must return a gradient of the dose's shape, {dose.shape}, not {gradient.shape}.")
        for what, numbers in (("value", value), ("gradient", gradient)):
            if not np.isfinite(numbers).all():
                raise self._fault(f"gave a {what} that is not finite, {_for(dose)}. A solver may try any dose over 0.")
        if value.item() < -ROUNDING:
            raise self._fault(
                f"gave {value.item():.6g}, {_for(dose)}. It must never be negative, since a solve ends at 0. Add a "
                "constant: minimise 1 − TCP, say, in place of −TCP."
            )
        return max(value.item(), 0.0), gradient

    def _fault(self, text: str) -> InputError:
        return InputError(f"The objective's function {self.name!r} {text}")


def _for(dose: Floats) -> str:
    return f"for doses from {dose.min():.3g} to {dose.max():.3g} Gy"
