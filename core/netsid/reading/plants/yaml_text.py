"""YAML, built from the parser's events alone: no object is constructed, and `no` and `01` stay text."""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import yaml

from netsid.errors import InputError
from netsid.reading.plants.lines import invalid_line, split_names
from netsid.reading.wording import quote

_DEEPEST = 8
_MOST_COPIED = 1_000_000
"""The values that aliases may stand for in all, since each may repeat the ones before it many times."""
_NOTHING = ("", "~", "null")
_LISTS = ("inputs", "outputs", "neighbors", "shared_inputs", "shape")


def from_yaml(text: str) -> Any:
    """The fields of a plant."""
    # Web pages indent with no-break spaces.
    text = re.sub(r"(?m)(^[ -]*|:)(\xa0+)", lambda match: match[1] + " " * len(match[2]), text)
    try:
        events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        builder = _Builder(events)
        documents = [
            builder.value(next(events)) for event in events if isinstance(event, yaml.DocumentStartEvent)
        ]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        hint = (
            'Put a name with {i} in quotation marks, as ["y{i}"].'
            if "{i}" in text
            else "Indent with spaces, evenly."
        )
        raise invalid_line(line, f"is not valid YAML: {error.problem}. {hint}") from None
    except yaml.YAMLError:
        raise InputError("invalid-plant", "The plant has control characters in it. Remove them.") from None
    documents = [document for document in documents if document is not None]
    if len(documents) != 1:
        raise InputError("invalid-plant", f"The YAML holds {len(documents)} documents. Give one plant.")
    return _spelled_out(documents[0])


class _Builder:
    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str | None, tuple[Any, int]] = {}
        self._values = self._copied = 0

    def value(self, event: Any, depth: int = 0) -> Any:
        """The value that starts with this event."""
        line, before = event.start_mark.line + 1, self._values
        if isinstance(event, yaml.AliasEvent):
            return self._copy(event.anchor, line)
        if event.tag not in (
            None,
            "!",
            *(f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "seq", "map")),
        ):
            raise invalid_line(line, f"has the tag {quote(event.tag)}, which is never followed. Remove it.")
        if depth > _DEEPEST:
            raise invalid_line(line, "is nested more deeply than a plant can be. Check its indentation.")
        self._values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NOTHING else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self.value(own, depth + 1) for own in self._members()]
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _members(self) -> Iterator[Any]:
        return itertools.takewhile(lambda event: not isinstance(event, yaml.CollectionEndEvent), self._events)

    def _mapping(self, depth: int) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for event in self._members():
            key, line = self.value(event, depth), event.start_mark.line + 1
            if not isinstance(key, str):
                raise invalid_line(line, "has a key that is no text. Put it in quotation marks.")
            if key in found:
                raise invalid_line(line, f"repeats the key {quote(key)}. Give it once.")
            found[key] = self.value(next(self._events), depth)
        return found.pop("<<") | found if isinstance(found.get("<<"), dict) else found

    def _copy(self, anchor: str | None, line: int) -> Any:
        if anchor not in self._anchors:
            raise invalid_line(line, f"has the alias *{anchor}, but no &{anchor} above it. Quote a name.")
        value, size = self._anchors[anchor]
        self._values += size
        self._copied += size
        if self._copied > _MOST_COPIED:
            raise invalid_line(line, f"makes aliases stand for over {_MOST_COPIED:,} values. Write them out.")
        return value


def _spelled_out(plant: Any) -> Any:
    """People leave out the brackets of a list, leave a field empty, and list subsystems by name."""

    def tidied(fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        return {
            key: split_names(own) if key in _LISTS and isinstance(own, str) else own
            for key, own in fields.items()
            if own is not None or key not in _LISTS
        }

    plant = tidied({"subsystems": plant} if isinstance(plant, list) else plant)
    if not isinstance(plant, dict):
        return plant
    listed = plant.get("subsystems")
    if isinstance(listed, dict) and all(isinstance(own, dict) for own in listed.values()):
        listed = [{"name": name} | own for name, own in listed.items()]
    if isinstance(listed, list):
        plant["subsystems"] = list(map(tidied, listed))
    if "layout" in plant:
        plant["layout"] = tidied(plant["layout"])
    return plant
