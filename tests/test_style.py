"""Rules of the package's style that no linter holds."""

import ast
from collections import defaultdict
from pathlib import Path

import mrijax

PACKAGE = Path(mrijax.__file__).parent


def nodes():
    """Each node of the package's syntax trees, with the path of its file."""
    for path in sorted(PACKAGE.rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        for node in ast.walk(ast.parse(path.read_text())):
            yield name, node


def names_in(expression):
    parts = ast.walk(expression)
    return {getattr(node, "id", None) or getattr(node, "attr", None) for node in parts}


def bare_aliases_of_any():
    """`PyTree` alone may stand for `Any`, since it names a user's own pytree."""
    return {
        ast.unparse(target)
        for _, node in nodes()
        if isinstance(node, ast.Assign | ast.AnnAssign) and getattr(node.value, "id", "") == "Any"
        for target in getattr(node, "targets", None) or [node.target]
    } - {"PyTree"}


def test_any_is_in_under_six_percent_of_annotations():
    vague = {"Any"} | bare_aliases_of_any()
    annotations = [
        annotation
        for _, node in nodes()
        if (annotation := getattr(node, "annotation", None) or getattr(node, "returns", None))
    ]
    holding_any = [annotation for annotation in annotations if vague & names_in(annotation)]
    assert len(annotations) > 1000
    assert len(holding_any) < 0.06 * len(annotations)


def test_no_two_classes_share_a_name():
    files = defaultdict(list)
    for path, node in nodes():
        if isinstance(node, ast.ClassDef):
            files[node.name.lstrip("_")].append(path)
    assert "Solution" in files
    assert {name: paths for name, paths in files.items() if len(paths) > 1} == {}
