"""Print the public names of this Atlas, and of the node at a URL, one a line."""

import dataclasses
import inspect
import json
import sys
import urllib.request

import click

import atlas
import atlas.aio
import atlas.cli
import atlas.rdflib_store


def python_names(name, value):
    yield name
    if inspect.isclass(value):
        yield from (f"{name} is a {base.__name__}" for base in value.__mro__)
        for place, field in enumerate(dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()):
            yield from (f"{name}.{field.name}", f"{name}.{field.name} at {place}")
        for member in dir(value):
            if not member.startswith("_"):
                yield from python_names(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        for place, parameter in enumerate(inspect.signature(value).parameters.values()):
            yield f"{name}({parameter.name})"
            if parameter.kind is parameter.POSITIONAL_OR_KEYWORD:
                yield f"{name}({parameter.name} at {place})"
            if parameter.default is not parameter.empty:
                yield f"{name}({parameter.name} is optional)"


def command_names(name, command):
    yield name
    for parameter in command.params:
        if isinstance(parameter, click.Option):
            yield from (f"{name} {flag}" for flag in [*parameter.opts, *parameter.secondary_opts])
            yield from [f"{name} ${parameter.envvar}"] if parameter.envvar else ()
    if isinstance(command, click.Group):
        context = click.Context(command)
        for each in command.list_commands(context):
            yield from command_names(f"{name} {each}", command.get_command(context, each))


def field_names(name, value):
    yield f"{name}: {type(value).__name__}"
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from field_names(f"{name}.{key}", inner)
    elif isinstance(value, list):
        for inner in value:
            yield from field_names(f"{name}[]", inner)


def get(path):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(sys.argv[1] + path) as response:
        return response.read().decode()


def names():
    for name in atlas.__all__:
        yield from python_names(f"atlas.{name}", getattr(atlas, name))
    for module in (atlas.aio, atlas.rdflib_store):
        for name, value in vars(module).items():
            if not name.startswith("_") and getattr(value, "__module__", "").startswith(module.__name__):
                yield from python_names(f"{module.__name__}.{name}", value)

    yield from command_names("atlas", atlas.cli.atlas)
    for path, methods in json.loads(get("/openapi.json"))["paths"].items():
        for method, operation in methods.items():
            yield f"{method} {path}"
            yield from (f"{method} {path} {each['name']}" for each in operation.get("parameters", ()))
    yield from field_names("status", json.loads(get("/status")))
    yield from (line for line in get("/metrics").splitlines() if line.startswith("# TYPE"))


print(*names(), sep="\n")
