"""Tell mkdocstrings what it cannot read off the source."""

import inspect
import pkgutil
import re

import griffe


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """An example is shown as code only under the plural heading."""
        if doc := obj.docstring:
            doc.value = re.sub(r"^Example:$", "Examples:", doc.value, flags=re.M)

    def on_class_members(self, *, cls, **_):
        """Our own decorators make the dataclasses, so ask each for its constructor."""
        if "__init__" in cls.members or "Args:" not in getattr(cls.docstring, "value", ""):
            return
        parameters = [
            griffe.Parameter(
                p.name,
                kind=griffe.ParameterKind[p.kind.name.lower()],
                default=None if p.default is p.empty else brief(p.default),
            )
            for p in inspect.signature(pkgutil.resolve_name(cls.path).__init__).parameters.values()
        ]
        cls.set_member(
            "__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        )


def brief(default):
    """A default value as a user would type it."""
    return re.sub(r"<class '[\w.]*\.(\w+)'>", r"\1", repr(default)).replace("<factory>", "...")
