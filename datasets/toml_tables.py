"""What job, MLC and machine files have in common: how keys are read, and how a fault in one is worded."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bixel.datasets.errors import InputError, suggest

Item = TypeVar("Item")


MOST_ITEMS = 20_000  # of any list


def _listed(value: Any) -> Any:
    if isinstance(value, list | tuple | range) and len(value[: MOST_ITEMS + 1]) > MOST_ITEMS:
        raise ValueError(f"has more than {MOST_ITEMS:,} values, which is the limit")
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


def _word(value: Any) -> Any:
    return "-".join(value.casefold().replace("_", " ").split()) if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(_number), Field(ge=1, lt=2**63)]  # one that takes memory has a lower limit
Several = Annotated[list[Item], BeforeValidator(_listed)]  # one value stands for a list of one
Word = Annotated[Item, BeforeValidator(_word)]  # a choice, in any letter case


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.size > MOST_ITEMS:
            raise ValueError(f"has an array of more than {MOST_ITEMS:,} values, which is the limit")
        return value.tolist()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        values: dict[str, Any] = {}
        for written, value in given.items():
            key = str(_word(written)).replace("-", "_")
            if key not in cls.model_fields:
                raise ValueError(f"has an unknown key {written!r}. {suggest(key, cls.model_fields)}")
            if key in values:
                raise ValueError(f"has the key {key!r} twice")
            values[key] = _plain(value)
        return {key: value for key, value in values.items() if value is not None}


def input_error(error: ValidationError, where: str) -> InputError:
    """One message for the first fault that pydantic found."""
    fault = error.errors(include_url=False)[0]
    place = " ".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    text = fault["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("Value should", "must")
    text = text.replace("List should", "must").replace(" after validation", "")
    value = fault["input"]
    if fault["type"] == "missing":
        text = "is missing"
    elif fault["type"] == "string_too_short":
        text = "must not be empty"
    elif fault["type"] == "float_type" and isinstance(value, Mapping) and value:
        name = f"{fault['loc'][-1]}.{next(iter(value))}"
        text = f'must be a number. TOML splits a name at its dot, so put it in quotes: "{name}" = …'
    elif fault["type"] == "model_type":
        text = f"must be a table, not {value!r}"
    elif fault["type"] == "greater_than_equal" and fault["ctx"]["ge"] == 0:
        text = f"must not be negative, but is {value!r}"
    elif fault["type"] != "value_error" and not isinstance(value, Mapping | list):
        text += f", not {value!r}"
    message = f"{where}: {place} {text}" if place else f"{where} {text}"
    return InputError(message if message.endswith((".", "?", "…")) else f"{message}.")
