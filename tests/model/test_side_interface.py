"""Code that uses a side does not ask where it lies."""

import ast

from tests.support import ROOT

PLACES = {"Distributed", "Parted", "Remote", "Sharded"}
QUESTIONS = {"in_memory", "owner_of", "remote_sides"}


def names_in(node):
    return {getattr(one, "id", None) or getattr(one, "attr", None) for one in ast.walk(node)}


def asks(source):
    tree = ast.parse(source)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    classes = [call.args[1] for call in calls if getattr(call.func, "id", "") == "isinstance"]
    return bool(QUESTIONS & names_in(tree)) or any(PLACES & names_in(one) for one in classes)


def test_at_most_eight_files_ask_where_a_side_lies():
    package = ROOT / "sparkfastals"
    asking = {str(f.relative_to(package)) for f in package.rglob("*.py") if asks(f.read_text())}
    assert {"core/distributed.py", "scoring/spark/keeping.py"} <= asking
    assert len(asking) <= 8, sorted(asking)
