"""What job, MLC and machine files have in common: how keys are read, and how a fault in one is worded."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from bixel.datasets.errors import InputError, suggest
from bixel.datasets.tables.text import read_text

Item = TypeVar("Item")

MOST_BYTES = 10_000_000  # of a file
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
    _as_given: ClassVar[tuple[str, ...]] = ()  # the keys whose arrays are not to be made lists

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
            values[key] = value if key in cls._as_given else _plain(value)
        return {key: value for key, value in values.items() if value is not None}


class Document(Table):
    """The top table of a file. A fault in it is an InputError."""

    _subject: ClassVar[str]  # how a message begins, if there is no file to name

    def __init__(self, /, **keys: Any) -> None:
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise input_error(error, self._subject) from None


Read = TypeVar("Read", bound=Document)


def _parsed(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a web page or an email


def _hint(text: str) -> str:
    if name := re.search(r"(?m)(?:^|[{,]) *+([\w.-]++(?:[ +][\w.-]++)++) *=", re.sub("#.*", "", text)):
        return f' Put a name with a space or a sign in quotes: "{name[1]}" = …'
    return " Write a path with backslashes in 'single quotes'." if "\\" in text else ""


def read_file(kind: type[Read], path: Path) -> Read:
    text = read_text(path, MOST_BYTES)
    try:
        return kind(**_parsed(text))
    except InputError as error:
        raise InputError(str(error).replace(kind._subject, str(path), 1)) from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(text)}") from None


def input_error(error: ValidationError, where: str) -> InputError:
    """One message for the first fault that pydantic found."""
    fault = error.errors(include_url=False)[0]
    place = " ".join(str(part + 1) if isinstance(part, int) else part for part in fault["loc"])
    text = fault["msg"].removeprefix("Value error, ").replace("Input should", "must").replace("Value should", "must")
    text = text.replace("List should", "must").replace("Tuple should", "must").replace("valid tuple", "list")
    text = text.replace(" after validation", "")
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
