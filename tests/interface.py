"""The public names, signatures and flags, as plain data. Run it on a release to record what must keep working."""

import inspect
import json

import jaxis as jx
from jaxis._batch.arguments import parser

MODULES = [jx, jx.proposals, jx.batch, jx.plot, jx.regeneration, jx.examples]


def parameters(function):
    """The name, kind and default of each."""
    found = [p for p in inspect.signature(function).parameters.values() if not p.name.startswith("_")]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(cls):
    names = {*dir(cls), *(name for base in cls.__mro__ for name in vars(base).get("__annotations__", ()))}
    return sorted(name for name in names if not name.startswith("_"))


def names():
    """The parameters of each public function, class and method, and None for any other public name."""
    record = {}
    for module in MODULES:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            record[path] = None
            if not inspect.isclass(value):
                record[path] = parameters(value) if callable(value) else None
            elif not issubclass(value, Exception):
                for member in ["__init__", *members(value)]:
                    method = getattr(value, member, None)
                    record[f"{path}.{member}"] = parameters(method) if inspect.isfunction(method) else None
    del record["jaxis.Estimate.__init__"]  # its arguments are private, so only jaxis can call it
    return record


def flags():
    """For each command, each flag's count of values, default, choices, and whether it is required."""
    commands = {"": parser(), **parser()._subparsers._group_actions[0].choices}
    return {
        f"{command} {flag}".strip(): [action.nargs, action.default, action.choices, action.required]
        for command, grammar in commands.items()
        for action in grammar._actions
        for flag in action.option_strings or [action.dest]
        if flag != "command"
    }


if __name__ == "__main__":
    entries = names() | {f"jaxis {flag}": value for flag, value in flags().items()}
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()) + "\n}")
