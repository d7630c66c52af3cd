"""The public surface of the installed opfx, as data. Run this file to record a release's."""

import inspect
import json

import click
from click.testing import CliRunner

import opfx
from opfx.cli import main


def _parameter(parameter):
    info = parameter.to_info_dict()
    default = info["default"]
    return {
        "is_flag": info.get("is_flag", False),
        "nargs": info["nargs"],
        "required": info["required"],
        "default": default if isinstance(default, str | float | int) else None,
        "choices": list(info["type"].get("choices", [])),
    }


def commands():
    """For each command, its options by every spelling and its arguments by position."""
    return {
        name: {
            (spelling if isinstance(parameter, click.Option) else f"#{k}"): _parameter(parameter)
            for k, parameter in enumerate(command.params)
            for spelling in parameter.opts
        }
        for name, command in main.commands.items()
    }


def python_names():
    def arguments(thing):
        if not inspect.isfunction(thing):
            return {}
        return {
            name: [k if p.kind is p.POSITIONAL_OR_KEYWORD else "keyword", repr(p.default)]
            for k, (name, p) in enumerate(inspect.signature(thing).parameters.items())
        }

    return {name: arguments(getattr(opfx, name)) for name in opfx.__all__}


def schema(kind):
    return json.loads(CliRunner().invoke(main, ["schema", kind]).stdout)


def field_paths(node, path=""):
    """Every field that a schema names, such as `SolveReport.buses.vm_pu`."""
    for name, child in (node.get("properties", {}) | node.get("$defs", {})).items():
        yield path + name
        yield from field_paths(child, f"{path}{name}.")
    for child in (node.get("items"), node.get("additionalProperties"), *node.get("anyOf", [])):
        if isinstance(child, dict):
            yield from field_paths(child, path)


def surface():
    listing = CliRunner().invoke(main, ["example"]).stdout
    return {
        "commands": commands(),
        "python": python_names(),
        "examples": [line.split()[0] for line in listing.splitlines()],
        **{kind: sorted(set(field_paths(schema(kind)))) for kind in ("feeder", "report")},
    }


if __name__ == "__main__":
    print(json.dumps(surface(), indent=1))
