"""Writes docs/api.md from the docstrings: python -m docs.generate_api"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import Any

from torch import nn

PAGE = Path(__file__).with_name("api.md")
_PARTS = "linalg transforms nn nn.functional nn.init video motion deblur compress recover display"
MODULES = ["rbtorch", *(f"rbtorch.{name}" for name in _PARTS.split())]
_SECTION = re.compile(r"^(Args|Attributes|Returns|Yields|Raises|Example):\n", re.MULTILINE)


def signature(function: Any) -> str:
    """Without annotations, whose spelling changes from one Python or torch to the next."""
    found = inspect.signature(function)
    parameters = [
        p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"
    ]
    return str(found.replace(parameters=parameters, return_annotation=found.empty))


def members(cls: type) -> Iterator[tuple[str, Any]]:
    """The public methods and properties that rbtorch itself defines."""
    names = {n for base in cls.__mro__ if base.__module__.startswith("rbtorch") for n in vars(base)}
    for name in sorted(names):
        member = getattr(cls, name, None)
        if name[0] != "_" and (inspect.isroutine(member) or isinstance(member, property)):
            yield name, member


def public_objects(module_name: str) -> Iterator[tuple[str, Any]]:
    module = import_module(module_name)
    for name in module.__all__:
        if not inspect.ismodule(value := getattr(module, name)):
            yield name, value


def call(name: str, value: Any) -> str:
    if isinstance(value, property) or (inspect.isclass(value) and issubclass(value, Exception)):
        return name
    takes_nothing = getattr(value, "__init__", None) is nn.Module.__init__
    return name + ("()" if takes_nothing else signature(value))


def markdown(docstring: str) -> str:
    def inline(text: str) -> str:
        return re.sub(r":(?:func|class|meth|mod):`", "`", text).replace("``", "`")

    summary, *sections = _SECTION.split(inspect.cleandoc(docstring))
    parts = [inline(summary.strip())]
    for title, body in zip(sections[::2], sections[1::2]):
        body = textwrap.dedent(body).strip()
        if title == "Example":
            parts.append(f"```pycon\n{body}\n```")
        elif title in ("Returns", "Yields"):
            parts.append(f"{title}: {inline(body)}")
        else:
            items = re.sub(r"^([\w.]+):", r"- `\1`:", inline(body), flags=re.MULTILINE)
            parts.append(items if title == "Args" else f"{title}:\n\n{items}")
    return "\n\n".join(parts)


def page() -> str:
    parts = ["# API reference", "Generated from the docstrings by `python -m docs.generate_api`."]
    parts.append(" · ".join(f"[{name}](#{name.replace('.', '')})" for name in MODULES))
    for module_name in MODULES:
        parts += [f"## {module_name}", markdown(import_module(module_name).__doc__ or "")]
        for name, value in public_objects(module_name):
            parts += [f"### {name}", f"    {call(name, value)}", markdown(value.__doc__)]
            for member_name, member in members(value) if inspect.isclass(value) else ():
                if member.__doc__:
                    parts.append(f"**`.{call(member_name, member)}`**: {markdown(member.__doc__)}")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
