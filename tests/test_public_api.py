"""What is public must keep working. A line may be added to the snapshot; none may go or change.

After adding a name, a keyword or a flag: python -m tests.test_public_api
"""

import argparse
import inspect
from pathlib import Path

from docs.generate_api import MODULES, call, members, public_objects
from rbtorch.cli.main import build_parser
from tests.processes import finish, start

SNAPSHOT = Path(__file__).with_name("public_api.txt")


def commands():
    (subparsers,) = (
        a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction)
    )
    return subparsers.choices


def public_api():
    for module in MODULES:
        for name, value in public_objects(module):
            yield call(f"{module}.{name}", value)
            for member_name, member in members(value) if inspect.isclass(value) else ():
                yield call(f"{module}.{name}.{member_name}", member)
    for name, parser in commands().items():
        yield f"rbtorch {name} " + " ".join(
            a.metavar for a in parser._actions if not a.option_strings
        )
        for action in parser._actions[1:]:
            if action.option_strings:
                flags = " ".join(action.option_strings)
                choices = f" from {','.join(action.choices)}" if action.choices else ""
                yield f"rbtorch {name} {flags} = {action.default}{choices}"


def test_signatures_and_flags_match_the_snapshot():
    assert list(public_api()) == SNAPSHOT.read_text(encoding="utf-8").splitlines()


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
    SNAPSHOT.write_text("".join(f"{line}\n" for line in public_api()), encoding="utf-8")
