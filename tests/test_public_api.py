"""What is public must keep working, so the snapshot only grows.

After adding a name, a keyword or a flag: python -m tests.test_public_api
"""

import argparse
import inspect
from importlib import import_module
from pathlib import Path

import pytest
from torch import nn

from rbtorch.cli.main import build_parser
from tests.processes import finish, start

SNAPSHOT = Path(__file__).with_name("public_api.txt")
MODULES = sorted(page.stem for page in (SNAPSHOT.parent.parent / "docs/api").glob("*.md"))


def public_objects(module_name):
    module = import_module(module_name)
    for name in module.__all__:
        if inspect.ismodule(value := getattr(module, name)):
            assert value.__name__ in MODULES, "a public module needs a page in docs/api"
        else:
            yield name, value


def members(cls):
    """The public methods and properties that rbtorch itself defines."""
    names = {n for base in cls.__mro__ if base.__module__.startswith("rbtorch") for n in vars(base)}
    for name in sorted(names):
        member = getattr(cls, name, None)
        if name[0] != "_" and (inspect.isroutine(member) or isinstance(member, property)):
            yield name, member


def commands():
    (subparsers,) = (
        a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    return subparsers.choices


def promises(name, value):
    """One line for each thing that a caller may rely on."""
    yield name
    is_exception = inspect.isclass(value) and issubclass(value, Exception)
    if isinstance(value, property) or is_exception or value.__init__ is nn.Module.__init__:
        return
    parameters = [p for p in inspect.signature(value).parameters.values() if p.name != "self"]
    for position, p in enumerate(parameters):
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD, p.VAR_POSITIONAL):
            yield f"{name} argument {position} is {p.name}"
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            yield f"{name} takes {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")


def public_api():
    for module in MODULES:
        for name, value in public_objects(module):
            yield from promises(f"{module}.{name}", value)
            for member_name, member in members(value) if inspect.isclass(value) else ():
                yield from promises(f"{module}.{name}.{member_name}", member)
    for name, parser in commands().items():
        positional = [a for a in parser._actions if not a.option_strings]
        yield from (f"rbtorch {name} argument {n} is {a.metavar}" for n, a in enumerate(positional))
        for action in parser._actions[1:]:
            for flag in action.option_strings:
                yield f"rbtorch {name} takes {flag}={action.default}"
                yield from (f"rbtorch {name} {flag} {choice}" for choice in action.choices or ())


def recorded(snapshot=SNAPSHOT):
    return set(snapshot.read_text(encoding="utf-8").splitlines())


def record(snapshot=SNAPSHOT):
    lines = sorted(recorded(snapshot) | set(public_api()))
    snapshot.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def broken(snapshot=SNAPSHOT):
    current = set(public_api())
    current |= {line.partition("=")[0] for line in current}  # an argument may gain a default
    return sorted(recorded(snapshot) - current)


def test_every_recorded_promise_holds():
    assert broken() == []


def test_everything_public_is_recorded():
    assert sorted(set(public_api()) - recorded()) == [], "run python -m tests.test_public_api"


@pytest.mark.parametrize("line", ["rbtorch.gone", "rbtorch.linalg.svd takes full_matrices=7"])
def test_recording_again_does_not_forgive_a_break(tmp_path, line):
    (snapshot := tmp_path / "api.txt").write_text(line)
    record(snapshot)
    assert broken(snapshot) == [line]


def test_every_command_has_an_example_that_parses():
    for name, parser in commands().items():
        examples = parser.epilog.splitlines()[1:]
        assert examples
        for example in examples:
            assert example.split()[:2] == ["rbtorch", name]
            build_parser().parse_args(example.split()[1:])


def test_heavy_libraries_load_only_when_used():
    code = (
        "import sys, rbtorch as rb; rb.linalg, rb.nn, rb.deblur, rb.recover, rb.display, rb.video;"
        "heavy = 'av', 'torchvision', 'matplotlib', 'torch._dynamo';"
        "print([name for name in heavy if name in sys.modules])"
    )
    assert finish(start("-c", code)).strip() == "[]"


if __name__ == "__main__":
    record()
