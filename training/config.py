"""Reads a recipe's TOML file into its dataclass, refusing keys and types that it does not know."""

import argparse
import codecs
import dataclasses
import difflib
import tomllib
import types
import typing
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Config = TypeVar("Config")


def _text(path: Path) -> str:
    content = path.read_bytes()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is not UTF-8; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _checked(key: str, value: Any, annotation: Any) -> Any:
    options = typing.get_args(annotation) if isinstance(annotation, types.UnionType) else ()
    expected = options[0] if options else annotation
    if expected is float and type(value) is int:
        return float(value)
    if type(value) is not expected:
        raise ValueError(f"{key} must be of type {expected.__name__}, got {value!r}")
    return value


def load_config(path: Path, schema: type[Config]) -> Config:
    fields = {field.name: field for field in dataclasses.fields(schema)}  # type: ignore[arg-type]
    text = _text(path)
    try:
        table = tomllib.loads(text)
        for key in table:
            if key not in fields:
                nearest = difflib.get_close_matches(key.lower(), fields, 1)
                hint = f"did you mean {nearest[0]!r}?" if nearest else f"known: {', '.join(fields)}"
                raise ValueError(f"unknown key {key!r}; {hint}")
        for key, field in fields.items():
            if key not in table and field.default is dataclasses.MISSING:
                raise ValueError(f"the key {key!r} is missing")
        return schema(**{key: _checked(key, table[key], fields[key].type) for key in table})
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def run(recipe: Callable[[Config], object], schema: type[Config]) -> None:
    """Call ``recipe`` with the file named on the command line; bad input ends in one line."""
    parser = argparse.ArgumentParser(description=recipe.__doc__)
    parser.add_argument("config", type=Path, help="a TOML file; see training/configs")
    try:
        recipe(load_config(parser.parse_args().config, schema))
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
