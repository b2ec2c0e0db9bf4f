"""JSON as people and programs write it: with comments, stray commas, or a document on each line."""

import json
import re
from collections.abc import Iterator
from typing import Any

from netsid.errors import InputError
from netsid.reading.cells.strings import spell
from netsid.spec import repeated_key

_LEAD = r"(?:\s*(?:```|//)[^\n]*\n)*\s*"
_START = re.compile(_LEAD + r"""(?=\{\s*["}/]|\[\s*(?:[\[{\]]|(?:-?[\d.]+|null|NaN)\s*[,\]]))""")
_LENIENCY = re.compile(r'("(?:[^"\\]|\\.)*+")|//[^\n]*|```|,(?=\s*[\]}])')


def is_json(head: bytes) -> bool:
    return bool(_START.match(head.decode(errors="ignore")))


def parse_json(source: str) -> Any:
    """The document, or a list of them. A repeated key is refused."""
    try:
        try:
            documents = list(_documents(source))
        except json.JSONDecodeError:
            blanked = re.sub(r"^\s*```\w*", "", source)
            documents = list(_documents(_LENIENCY.sub(lambda match: match[1] or "", blanked)))
    except json.JSONDecodeError as error:
        raise InputError(
            "corrupt-file", f"The JSON is broken at line {error.lineno}, column {error.colno}: {error.msg}."
        ) from None
    except RecursionError:
        raise nested_too_deeply() from None
    return documents[0] if len(documents) == 1 else documents


def nested_too_deeply() -> InputError:
    return InputError("corrupt-file", "The JSON is nested too deeply. Flatten it.")


def _documents(source: str) -> Iterator[Any]:
    decoder, blanks, at = (
        json.JSONDecoder(object_pairs_hook=_object, parse_int=_integer),
        re.compile(r"\S"),
        0,
    )
    while match := blanks.search(source, at):
        document, at = decoder.raw_decode(source, match.start())
        yield document


def _integer(digits: str) -> int | float:
    return int(digits) if len(digits) < 30 else float(digits)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = {key if key.isascii() else spell(key) or "": value for key, value in pairs}
    if len(found) < len(pairs):
        raise InputError("malformed-table", repeated_key(pairs))
    return found
