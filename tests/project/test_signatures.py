"""A program written against an earlier release keeps working: signatures may only grow.

A file `signatures_*.json` is never edited. It is what this file prints when it is run as a script
on that release: for each public function, class, method and attribute, its parameters or `null`.
"""

import importlib
import inspect
import json
from inspect import Parameter
from pathlib import Path

import pytest

import jaxcop

RELEASES = ("0.1.0", "1c12218")  # The second is named by its commit.
OPERATORS = {"__add__", "__call__", "__getitem__", "__len__", "__matmul__", "__radd__"}
POSITIONAL = {"POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"}
NAMED = {"POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY"}


def parameters(fn):
    """`[name, kind]` for each parameter, followed by the `repr` of its default if it has one."""
    return [
        [p.name, p.kind.name, *([] if p.default is Parameter.empty else [repr(p.default)])]
        for p in inspect.signature(fn).parameters.values()
    ]


def members(cls):
    """The methods and attributes of a class, the inherited ones too, and what a subclass owes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jaxcop")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    for name in sorted(name for name in names if name in OPERATORS or not name.startswith("_")):
        member = getattr(cls, name, None)
        yield name, parameters(member) if callable(member) else None
    if inspect.isabstract(cls):
        yield "<abstract>", [[name, "KEYWORD_ONLY"] for name in sorted(cls.__abstractmethods__)]


def surface(module=jaxcop):
    """Each public name with its parameters. A class lists its members where it is exported."""
    for name in sorted(module.__all__):
        item, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(item):
            yield from surface(importlib.import_module(path))
            continue
        yield path, parameters(item) if callable(item) else None
        if inspect.isclass(item):
            yield from ((f"{path}.{member}", found) for member, found in members(item))


def breaks(old, new):
    """The ways in which a call that was right for `old` would fail or change under `new`."""
    if old is None or new is None:
        return [] if old is new else ["an attribute became a method, or the reverse"]
    faults, kept = [], set()
    for position, (name, kind, *default) in enumerate(old):
        if kind in POSITIONAL:
            now = new[position] if position < len(new) and new[position][1] in POSITIONAL else None
        else:
            now = next((p for p in new if (p[0] == name if kind in NAMED else p[1] == kind)), None)
        if now is None or (kind in NAMED and (now[0] != name or now[1] not in NAMED)):
            faults.append(f"{name} has moved or gone")
            continue
        kept.add(now[0])
        if default and now[2:] != default:
            faults.append(f"{name} has another default")
    added = [p for p in new if p[0] not in kept and not p[1].startswith("VAR_")]
    return faults + [f"{p[0]} is new and required" for p in added if len(p) == 2]


@pytest.mark.parametrize("release", RELEASES)
def test_a_release_s_signatures_have_only_grown(release):
    pinned = Path(__file__).with_name(f"signatures_{release}.json")
    now, faults = dict(surface()), {}
    for name, old in json.loads(pinned.read_text(encoding="utf-8")).items():
        if name.endswith("<abstract>"):
            found = [f"a subclass must define {p[0]}" for p in now.get(name, []) if p not in old]
        else:
            found = breaks(old, now[name]) if name in now else ["it has gone"]
        faults |= {name: found} if found else {}
    assert not faults


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        (lambda x, n=1, *, tol=0.1: None, True),
        (lambda x=0, n=1, more=2, *, other=None, tol=0.1, **options: None, True),
        (lambda x, n=1, tol=0.1: None, True),
        (lambda y, n=1, *, tol=0.1: None, False),
        (lambda x, more=2, n=1, *, tol=0.1: None, False),
        (lambda x, *, n=1, tol=0.1: None, False),
        (lambda x, /, n=1, *, tol=0.1: None, False),
        (lambda x, n=2, *, tol=0.1: None, False),
        (lambda x, n, *, tol=0.1: None, False),
        (lambda x, n=1: None, False),
        (lambda x, n=1, *, tol=0.1, key: None, False),
    ],
)
def test_the_check_tells_an_addition_from_a_break(new, allowed):
    assert (not breaks(parameters(lambda x, n=1, *, tol=0.1: None), parameters(new))) == allowed


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(found)}" for name, found in surface())
    print("{\n" + ",\n".join(lines) + "\n}")
