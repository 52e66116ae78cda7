"""Write docs/api.md from the docstrings: `python -m tests.project.api_reference`."""

import dataclasses
import inspect
from functools import cached_property
from pathlib import Path

import jaxcop as jc
from jaxcop.reference._base import Reference

PAGE = Path(__file__).parents[2] / "docs" / "api.md"
INTRODUCTION = """# API reference

These names, with their arguments, are the public interface; anything that starts with an underscore
is not. `help(name)` gives the formula, the shapes, the failures and an example. This page is
written from the docstrings by `python -m tests.project.api_reference`.
"""
# Methods that a family of classes shares are listed once, under this member.
SHARED = {jc.bases.Basis: jc.bases.Basis, jc.estimation.Estimator: jc.estimation.Estimator}
SHARED[Reference] = jc.reference.Clayton


def modules():
    return [jc, *(m for name in jc.__all__ if inspect.ismodule(m := getattr(jc, name)))]


def signature(value):
    if isinstance(value, property | cached_property) or inspect.isabstract(value):
        return ""
    bare = inspect.Parameter.empty
    parameters = inspect.signature(value).parameters.values()
    kept = [
        p.replace(annotation=bare) for p in parameters if p.name.split("_")[0] not in ("self", "")
    ]
    return str(inspect.Signature(kept)).replace("'", '"')


def row(name, value):
    summary = " ".join((inspect.getdoc(value) or "").split("\n\n")[0].split()).replace("|", r"\|")
    return f"| `{name}{signature(value)}` | {summary} |"


def members(cls):
    if any(issubclass(cls, base) and cls is not listed for base, listed in SHARED.items()):
        return
    fields = (
        {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else ()
    )
    for name in dir(cls):
        value = getattr(cls, name, None)
        ours = getattr(getattr(value, "fget", value), "__module__", "") or ""
        if not name.startswith("_") and name not in fields and ours.startswith("jaxcop"):
            yield name, value


def page():
    lines, seen = [INTRODUCTION], set()
    for module in modules():
        lines += [f"## `{module.__name__}`\n", module.__doc__.split("\n\n")[0] + "\n"]
        values = {name: getattr(module, name) for name in module.__all__}
        if again := [f"`{name}`" for name, value in values.items() if id(value) in seen]:
            lines.append(f"Listed above: {', '.join(again)}.\n")
        lines.append("| name | summary |\n|---|---|")
        for name, value in values.items():
            if inspect.ismodule(value) or id(value) in seen:
                continue
            seen.add(id(value))
            lines.append(row(name, value))
            if inspect.isclass(value):
                lines += [row(f"{name}.{member}", item) for member, item in members(value)]
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
