"""Everything that users may rely on, as a set of lines.

A line names a thing by the way to it, such as `netsid.Model.check().alarms`, so that classes that are not
exported can be renamed and moved freely. A line `X requires y` says that y cannot be left out of X.
"""

import dataclasses
import inspect
import pkgutil
import typing
from functools import cached_property, reduce

import click
from pydantic import BaseModel

import netsid
import netsid_client
from netsid.spec import Spec
from netsid_service.cli import main
from netsid_worker.settings import Settings

REQUIRES = " requires "
_EXPORTED = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (netsid, netsid_client)
    for name in package.__all__
}
# What the docs use beyond the exported names, their members, and the values that those return.
_DOCUMENTED = [
    "netsid.analysis.gramian",
    "netsid.analysis.observability_matrix",
    "netsid.analysis.reconstruct_state",
    "netsid_worker.health",
]
_DOCUMENTED_OF_A_MODEL = ["network.input_names", "network.output_names"]
_OPERATORS = {"__enter__", "__getitem__", "__iter__", "__len__"}
_INHERITED = {*dir(BaseModel), *dir(Exception), *dir(tuple)}


def surface(openapi):
    return {*_python(), *_commands("netsid", main), *_settings(), *_routes(openapi)}


def _python():
    for path, value in (_EXPORTED | {path: pkgutil.resolve_name(path) for path in _DOCUMENTED}).items():
        yield path
        if inspect.isclass(value):
            yield from _class(path, value)
        elif callable(value):
            yield from _function(path, value)
    # These have attributes that only an instance shows.
    dataset, _, model = netsid.simulate({"layout": {"kind": "chain", "shape": [2]}, "samples": 100})
    yield from (f"netsid.Dataset.{name}" for name in vars(dataset) if not name.startswith("_"))
    for path in _DOCUMENTED_OF_A_MODEL:
        if reduce(lambda value, name: getattr(value, name, None), path.split("."), model) is not None:
            yield f"netsid.Model.{path}"
    with netsid_client.Client("http://127.0.0.1") as client:
        for name, group in vars(client).items():
            if not name.startswith("_"):
                yield from _members(f"netsid_client.Client.{name}", type(group))


def _class(path, cls):
    yield from (f"{path} is a {name}" for name, base in _EXPORTED.items() if base in cls.__mro__[1:])
    if issubclass(cls, Spec) or not issubclass(cls, BaseModel):  # users do not make results
        yield from _parameters(path, cls)
    if issubclass(cls, Exception):
        yield from (f"{path}.{name}" for name in vars(cls("code", "message")))
    yield from _members(path, cls)


def _members(path, cls, methods=True):
    for name, hint in _fields(cls).items():
        yield f"{path}.{name}"
        yield from _values(f"{path}.{name}", hint)
    for name in dir(cls):
        if name in _INHERITED and (name not in _OPERATORS or issubclass(cls, BaseModel | tuple)):
            continue
        if name.startswith("_") and name not in _OPERATORS:
            continue
        member = inspect.getattr_static(cls, name)
        if isinstance(member, property | cached_property):
            yield f"{path}.{name}"
            getter = member.fget if isinstance(member, property) else member.func
            yield from _values(f"{path}.{name}", inspect.signature(getter).return_annotation)
        elif methods and inspect.isroutine(getattr(cls, name)):
            yield from _function(f"{path}.{name}", getattr(cls, name))


def _fields(cls):
    if issubclass(cls, BaseModel):
        return {name: field.annotation for name, field in cls.model_fields.items()}
    if dataclasses.is_dataclass(cls):
        return {field.name: field.type for field in dataclasses.fields(cls)}
    return cls.__annotations__ if issubclass(cls, tuple) else {}


def _function(path, function):
    yield from _parameters(path, function)
    yield from _values(f"{path}()", inspect.signature(function).return_annotation)


def _parameters(path, function):
    yield f"{path}()"
    given = [own for own in inspect.signature(function).parameters.values() if own.name != "self"]
    for position, own in enumerate(given):
        if own.kind in (own.VAR_POSITIONAL, own.VAR_KEYWORD):
            yield f"{path}() takes {'*' if own.kind == own.VAR_POSITIONAL else '**'}"
            continue
        yield f"{path}() takes {own.name}"
        if own.kind != own.KEYWORD_ONLY:
            yield f"{path}() takes {own.name} at {position}"
        if own.default is own.empty:
            yield f"{path}(){REQUIRES}{own.name}"


def _values(path, hint):
    """The fields of the plain values in a type, unless they are exported and so listed on their own."""
    for argument in typing.get_args(hint):
        yield from _values(path, argument)
    ours = inspect.isclass(hint) and hint.__module__.startswith("netsid")
    if ours and hint not in _EXPORTED.values() and issubclass(hint, BaseModel | tuple | netsid.Result):
        yield from _members(path, hint, methods=False)
        if issubclass(hint, tuple):
            yield f"{path} unpacks as {', '.join(hint._fields)}"


def _commands(path, command):
    yield path
    arguments = [own for own in command.params if isinstance(own, click.Argument)]
    for own in command.params:
        names = [f"argument {arguments.index(own)}"] if own in arguments else own.opts
        yield from (f"{path} takes {name}" for name in names)
        if own.required:
            yield f"{path}{REQUIRES}{max(names, key=len)}"
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{path} {name}", subcommand)


def _settings():
    return (f"NETSID_{name.upper()}" for name in Settings.model_fields)


def _routes(openapi):
    schemas = openapi["components"]["schemas"]
    yield from _json("problem", schemas["Problem"], schemas, sent=False)
    for address, operations in openapi["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {address}")
            for own in operation.get("parameters", []):
                yield from _json(f"{route} {own['in']} {own['name']}", own["schema"], schemas, sent=True)
                if own.get("required"):
                    yield f"{route}{REQUIRES}{own['name']}"
            for kind, body in operation.get("requestBody", {}).get("content", {}).items():
                yield from _json(f"{route} {_label('body', kind)}", body["schema"], schemas, sent=True)
            for status, answer in operation["responses"].items():
                if status.startswith("2"):
                    yield f"{route} {status}"
                    for kind, body in answer.get("content", {}).items():
                        path = f"{route} {_label(status, kind)}"
                        yield from _json(path, body.get("schema", {}), schemas, sent=False)


def _label(name, media_type):
    return name if media_type == "application/json" else f"{name} as {media_type}"


def _json(path, schema, schemas, sent):
    """The fields of a schema. Of what users send, also the values it allows and the fields it needs."""
    yield path
    forms = list(_forms(schema, schemas))
    for form in forms:
        for name, field in form.get("properties", {}).items():
            yield from _json(f"{path}.{name}", field, schemas, sent)
        for inner in (form.get("items"), form.get("additionalProperties")):
            if isinstance(inner, dict):
                yield from (line for line in _json(path, inner, schemas, sent) if line != path)
        if sent:
            values = form.get("enum", [form["const"]] if "const" in form else [])
            yield from (f"{path} = {value}" for value in values)
    if sent and (needs := [set(form.get("required", ())) for form in forms if "properties" in form]):
        yield from (f"{path}{REQUIRES}{name}" for name in set.intersection(*needs))


def _forms(schema, schemas):
    if "$ref" in schema:
        yield from _forms(schemas[schema["$ref"].rpartition("/")[2]], schemas)
    elif alternatives := schema.get("anyOf", schema.get("oneOf")):
        for alternative in alternatives:
            yield from _forms(alternative, schemas)
    else:
        yield schema
