"""The public names and signatures are a promise, written down in public_api.txt.

After a change that is meant, run this file as a script to rewrite the list, and review the diff.
"""

import ast
import enum
import inspect
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import mrijax

PINNED = Path(__file__).with_name("public_api.txt")
# The lists of earlier releases, which are never to be edited. The second names its commit.
SNAPSHOTS = [PINNED.parent / "data" / name for name in ("api_0.1.0.txt", "api_55acae7.txt")]
RELEASED = sorted({line for path in SNAPSHOTS for line in path.read_text().splitlines()})
MODULES = mrijax, mrijax.plot, mrijax.problems, mrijax.tuning


def public_objects():
    for module in MODULES:
        for name in sorted(module.__all__):
            owner, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path, owner
            bases = owner.__mro__ if inspect.isclass(owner) else ()
            ours = [vars(base) for base in reversed(bases) if base.__module__.startswith("mrijax")]
            for key, member in sorted({k: v for names in ours for k, v in names.items()}.items()):
                kinds = property | staticmethod | classmethod | enum.Enum
                if key[0] != "_" and (inspect.isfunction(member) or isinstance(member, kinds)):
                    yield f"{path}.{key}", getattr(owner, key)


def signature(owner):
    """Without annotations, whose text differs between releases of Python and JAX."""
    if isinstance(owner, enum.Enum):
        return f" = {owner.value}"
    has_none = inspect.isclass(owner) and issubclass(owner, enum.Enum | Exception)
    if has_none or owner is mrijax.Controller or not callable(owner):
        return ""
    parameters = [
        one.replace(annotation=one.empty, default=getattr(one.default, "__name__", one.default))
        if inspect.isfunction(one.default)
        else one.replace(annotation=one.empty)
        for one in inspect.signature(owner).parameters.values()
    ]
    return str(inspect.Signature(parameters))


def listing():
    return [path + signature(owner) for path, owner in public_objects()]


def test_names_and_signatures_are_the_pinned_ones():
    assert listing() == PINNED.read_text().splitlines()


def parameters_of(text):
    """(kind, name, default) for each parameter of a signature in a list."""
    found = ast.parse(f"def f{text}: pass").body[0].args
    positional = found.posonlyargs + found.args
    defaults = [None] * (len(positional) - len(found.defaults)) + found.defaults + found.kw_defaults
    kinds = ["positional"] * len(positional) + ["keyword"] * len(found.kwonlyargs)
    named = zip(kinds, positional + found.kwonlyargs, defaults, strict=True)
    starred = [("*", found.vararg), ("**", found.kwarg)]
    return [(kind, one.arg, default and ast.unparse(default)) for kind, one, default in named] + [
        (kind, "", "any") for kind, one in starred if one
    ]


@pytest.mark.parametrize("line", RELEASED, ids=lambda x: x.split("(")[0])
def test_the_released_api_only_grows(line):
    path, released = re.fullmatch(r"([\w.]+)(.*)", line).groups()
    today = signature(dict(public_objects())[path])
    if not released.startswith("("):
        assert today == released
        return
    old, new = parameters_of(released), parameters_of(today)
    positional = [one for one in old if one[0] == "positional"]
    assert new[: len(positional)] == positional
    assert set(old) <= set(new)
    assert all(default is not None for _, _, default in set(new) - set(old))


def test_only_the_backend_uses_the_extension_interfaces_of_jax():
    """import-linter sees `jax` as one module, so it cannot hold this."""
    private = re.compile(r"jax\.(_src|core|extend|ffi|interpreters)\b|jaxlib\b")

    def names(node):
        if isinstance(node, ast.ImportFrom):
            return [f"{node.module}.{alias.name}" for alias in node.names]
        if isinstance(node, ast.Import):
            return [alias.name for alias in node.names]
        return [ast.unparse(node)] if isinstance(node, ast.Attribute) else []

    package = Path(mrijax.__file__).parent
    users = {
        path.relative_to(package).parts[0]
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if any(map(private.match, names(node)))
    }
    assert users == {"_batching", "_ir", "_jax", "_kernel"}


def test_nothing_public_is_left_out_of_the_list():
    found = {name for name, x in vars(mrijax).items() if name[0] != "_" and not inspect.ismodule(x)}
    assert found - {"ModuleType", "import_module"} == set(mrijax.__all__)


def test_every_public_function_and_class_has_its_own_docstring():
    def has_one(path, owner):
        # Dataclasses and named tuples make one up from their signature.
        return owner.__doc__ and not owner.__doc__.startswith(path.rpartition(".")[2] + "(")

    documented = [(p, x) for p, x in public_objects() if callable(x) or isinstance(x, property)]
    assert [path for path, owner in documented if not has_one(path, owner)] == []


def test_the_version_is_that_of_the_package():
    project = tomllib.loads((PINNED.parents[1] / "pyproject.toml").read_text())["project"]
    assert mrijax.__version__ == project["version"]


def test_importing_changes_no_setting_starts_no_backend_and_loads_no_extra():
    code = """
import sys
import jax

settings = dict(jax.config.values)
import mrijax

assert not {"matplotlib", "optax", "diffrax", "llvmlite"} & set(sys.modules)
import mrijax.plot, mrijax.problems, mrijax.tuning

assert settings.items() <= jax.config.values.items()
jax.config.update("jax_num_cpu_devices", 3)  # This raises once a backend has started.
assert len(jax.devices("cpu")) == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n")
