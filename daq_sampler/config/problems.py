"""Turning pydantic's findings into messages about config keys."""

import difflib
import re
import typing
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from daq_sampler.errors import InputError

Model = TypeVar("Model", bound=BaseModel)
_MOST_PROBLEMS = 12
_QUOTED = re.compile(r"(?i)true|false|\[?[-+.]*\d[-+\d.,e_ ]*\]?")


def suggestion(word: str, known: Iterable[str]) -> str:
    choices = sorted(known)
    near = difflib.get_close_matches(word.lower(), choices, n=1) or [c for c in choices if c.startswith(f"{word}_")]
    return f"Did you mean {near[0]}?" if near else f"Choose from: {', '.join(choices)}."


def validate(model: type[Model], data: Any, name: str = "") -> Model:
    """Build `model` from the table called `name`, or raise one InputError that lists all that is wrong."""
    try:
        return model.model_validate(data)
    except ValidationError as error:
        found = [(_keys(data, problem), problem) for problem in error.errors()]
    # A union reports once for each member. The member that got furthest is the one that was meant.
    best: dict[tuple[str | int, ...], ErrorDetails] = {}
    parents = {keys[:depth] for keys, _ in found for depth in range(len(keys))}
    for keys, problem in found:
        if keys not in parents and (keys not in best or _is_wrong_type(best[keys]) > _is_wrong_type(problem)):
            best[keys] = problem
    lines = [_describe(model, name, keys, problem) for keys, problem in list(best.items())[:_MOST_PROBLEMS]]
    raise InputError("\n".join(lines))


def _is_wrong_type(problem: ErrorDetails) -> bool:
    return problem["type"].endswith("_type")


def _keys(data: Any, problem: ErrorDetails) -> tuple[str | int, ...]:
    """The problem's place in the user's data, without the names of union members."""
    keys: list[str | int] = []
    for part in problem["loc"]:
        if (isinstance(data, dict) and part in data) or (isinstance(data, list) and isinstance(part, int)):
            keys.append(part)
            data = data[part]  # type: ignore[index]
    return (*keys, problem["loc"][-1]) if problem["type"] == "missing" else tuple(keys)


def _describe(model: type[BaseModel], name: str, keys: tuple[str | int, ...], problem: ErrorDetails) -> str:
    place = (name + "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in keys)).lstrip(".")
    if problem["type"] == "extra_forbidden":
        return f"{place}: there is no such key. {_key_hint(model, keys)}"
    if problem["type"] == "missing":
        return f"{place}: this is required. Add it."
    if problem["type"] == "value_error":
        reason = str(problem["ctx"]["error"])
        names_key = " " not in reason.partition(": ")[0]
        return f"{place}{'.' if names_key else ': '}{reason}".lstrip(".: ")
    if problem["type"] in ("model_type", "dict_type"):
        reason = "It should be a table of keys and values"
    elif _is_wrong_type(problem) and isinstance(text := problem["input"], str) and _QUOTED.fullmatch(text.strip()):
        is_list = problem["type"] == "list_type" and "[" not in text
        written = f"[{text.strip()}]" if is_list else text.strip().lower()
        has_comma = re.fullmatch(r"[-+]?\d+,\d+", written)
        reason = f"In quotes it is text. Leave them out: {written.replace(',', '.') if has_comma else written}"
    else:
        reason = problem["msg"].replace("Input should", "It should")
    return f"{place}: {repr(problem['input'])[:60]} is not allowed. {reason}."


def _key_hint(model: type[BaseModel], keys: tuple[str | int, ...]) -> str:
    owners = [model]
    for key in keys[:-1]:
        inner = [m for o in owners if key in o.model_fields for m in models_in(o.model_fields[str(key)].annotation)]
        owners = inner or owners
    homes = [
        f"[{section}]"
        for section, field in model.model_fields.items()
        if keys[:-1] != (section,) and any(keys[-1] in inner.model_fields for inner in models_in(field.annotation))
    ]
    if homes:
        return f"It belongs in {' or '.join(homes)}."
    return suggestion(str(keys[-1]), {key for owner in owners for key in owner.model_fields})


def models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from models_in(argument)
