"""What a case can do only with the help of the packages above this one. The `bixel` package fills these in."""

from collections.abc import Callable
from typing import Any

matrix_of_factored: Callable[..., Any]  # from a store and a factored beam, the beam's blocks
stored_dose: Callable[[Any], str]  # for an array or a result, a path that `dose_on` reads
dose_on_case: Callable[..., Any]
html_of_case: Callable[..., str]  # for a notebook
