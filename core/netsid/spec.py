"""The bases of every value that users write as JSON, or are handed back."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, Self

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from netsid.errors import InputError, suggest


class Spec(BaseModel):
    """Immutable, finite, and strict about field names."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_fields(cls, value: Any) -> Any:
        if isinstance(value, Mapping):
            fields = cls.model_fields
            for name in value:
                if name not in fields:
                    raise ValueError(f"unknown field {name!r}. {suggest(str(name), fields)}")
        return value

    @classmethod
    def parse(cls, value: Self | Mapping[str, Any] | None) -> Self:
        """The typed value of a dict; None gives the defaults. Raises InputError."""
        if isinstance(value, cls):
            return value
        try:
            return cls.model_validate({} if value is None else value)
        except ValidationError as error:
            raise InputError("invalid-request", describe(error.errors(), cls.__name__.lower())) from None


class Report(BaseModel):
    """The base of values that netsid hands back. Unknown fields pass, so old clients read new results."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)

    def __repr_args__(self) -> Iterator[tuple[str | None, Any]]:
        """Long lists are only counted, so that a result prints in a few lines."""
        for name, value in super().__repr_args__():
            is_long = isinstance(value, list | tuple | dict) and (len(value) > 50 or len(repr(value)) > 160)
            yield name, _Count(len(value)) if is_long else value


class _Count(int):
    def __repr__(self) -> str:
        return f"<{int(self):,} item{'' if self == 1 else 's'}>"


def describe(errors: list[Any], root: str = "") -> str:
    """Pydantic's errors as plain sentences, each led by the path of its field, and each mistake once."""
    sentences: dict[str, str] = {}
    faulty = {error["loc"][:depth] for error in errors for depth in range(len(error["loc"]))}
    for error in errors:
        if error["type"] == "too_short" and error["loc"] in faulty:  # it only counts the items that passed
            continue
        # Pydantic adds the member of a union to the path, as in "constrained-int" or "list[str]".
        path = [str(part) for part in error["loc"] if not any(mark in str(part) for mark in "[-")]
        if path[-1:] == ["bool"]:
            path.pop()
        place = ".".join(filter(None, [root, *path]))
        cause = _cause(error)
        sentence = f"{place}: {cause}" if place else cause
        # A field that is misspelled in one subsystem was usually copied to the others.
        sentences.setdefault(cause if cause.startswith("unknown field") else sentence, sentence)
    return "; ".join(list(sentences.values())[:5])


def repeated_key(pairs: list[tuple[str, Any]]) -> str:
    """What to say of a JSON object whose keys are not all different."""
    key = Counter(key for key, _ in pairs).most_common(1)[0][0]
    name = dict(pairs).get("name")
    owner = f"The JSON object named {name[:100]!r}" if isinstance(name, str) else "A JSON object"
    return f"{owner} has the key {key[:100]!r} twice. Give it once."


def unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An `object_pairs_hook` for `json`, which would keep the last of a repeated key in silence."""
    if len(found := dict(pairs)) < len(pairs):
        raise InputError("invalid-request", repeated_key(pairs))
    return found


def _cause(error: Any) -> str:
    """In the words of JSON, where pydantic uses those of Python."""
    if error["type"] in ("model_type", "model_attributes_type", "dict_type"):
        return "Input should be an object with named fields"
    message: str = error["msg"].removeprefix("Value error, ")
    if error["type"] in ("too_short", "too_long", "tuple_type"):
        return message.replace("Tuple", "List").replace("tuple", "list").replace(" after validation", "")
    return message
