"""The public surface as plain values. `python -m tests.releases.surface` prints a release's."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module

from zoo.cli._main import _parser

MODULES = [
    "zoo",
    *(f"zoo.{x}" for x in ("pricing", "ops", "blocks", "analysis", "plots", "steps", "laws")),
]


def arguments_of(function):
    """Each argument's name, kind and default. None for what has no signature."""
    if not callable(function) or (inspect.isclass(function) and issubclass(function, Exception)):
        return None
    return [
        [x.name, x.kind.name, None if x.default is x.empty else repr(x.default)]
        for x in inspect.signature(function).parameters.values()
    ]


def members_of(kind):
    """The public fields, properties and methods that svzoo gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("zoo.")]
    members = {name: x for base in reversed(own) for name, x in vars(base).items()}
    if dataclasses.is_dataclass(kind):
        members |= {field.name: None for field in dataclasses.fields(kind)}
    return {
        name: arguments_of(x) if inspect.isfunction(x) else None
        for name, x in members.items()
        if not name.startswith("_")
    }


def names():
    """The arguments of every public name, and of the members of classes and results."""
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = arguments_of(thing)
            kind = thing
            if inspect.isfunction(thing):
                kind, path = inspect.signature(thing).return_annotation, f"{path}()"
            # The steps' members are PyMC's, and those of their private base classes.
            if inspect.isclass(kind) and module.__name__ != "zoo.steps":
                found |= {f"{path}.{x}": each for x, each in members_of(kind).items()}
                if hasattr(kind, "_fields"):
                    found[f"{path}[{', '.join(kind._fields)}]"] = None
    return found


def flags():
    """What each flag and positional argument of each command takes."""
    commands = next(x for x in _parser()._actions if isinstance(x, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "values": action.nargs,
            "choices": action.choices and list(action.choices),
            "required": action.required,
            "default": repr(action.default),
        }
        for command, parser in {"svzoo": _parser(), **commands.choices}.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


if __name__ == "__main__":
    lines = [f" {json.dumps(x)}: {json.dumps(y)}" for x, y in (names() | flags()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
