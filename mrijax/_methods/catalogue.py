"""The built-in tables, by name.

`data/` holds one file per family. A row is a string of numbers or fractions, without its trailing
zeros. Each table names its authors; the values are those of SUNDIALS 7.9.0 unless it says
otherwise. To add a table, add an entry.
"""

import difflib
import json
import re
from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cache
from importlib.resources import files
from typing import TypeAlias, TypeVar

import numpy as np

from mrijax._methods.tables import ButcherTable, CouplingTable, RosenbrockTable

Table = TypeVar("Table", ButcherTable, CouplingTable)
# A row of numbers, or an array of any rank as nested lists of rows.
_Rows: TypeAlias = str | list["_Rows"]

_COUPLING_FILES = ("mri_gark", "imex_mri_gark", "imex_mri_sr", "merk")
_BUTCHER_ARRAYS = ("c", "A", "b", "b_embedded")
_COUPLING_ARRAYS = ("omega", "gamma", "omega_embedded", "gamma_embedded")
_ROSENBROCK_ARRAYS = ("a", "coupling", "m", "m_embedded")
_ARRAYS = _BUTCHER_ARRAYS + _COUPLING_ARRAYS + _ROSENBROCK_ARRAYS
_ALIASES = {
    "erk33": "erk33a",
    "tsit5": "tsitouras",
    "dopri5": "dormandprince",
    "dopri8": "princedormand",
    "stabilized3": "stabilised3",
    "stabilized4": "stabilised4",
    "esdirk32": "esdirk324l2sa",
    "esdirk43": "esdirk436l2sa",
}


def _numbers(rows: _Rows, width: int) -> np.ndarray:
    if isinstance(rows, list):
        return np.array([_numbers(row, width) for row in rows])
    values = [float(Fraction(word)) for word in rows.split()]
    return np.pad(values, (0, width - len(values)))


def _load(kind: Callable[..., Table], file: str) -> dict[str, Table]:
    tables = {}
    for name, entry in json.loads((files(__package__) / f"data/{file}.json").read_text()).items():
        width = len(entry["c"].split())
        entry |= {key: _numbers(entry[key], width) for key in _ARRAYS if key in entry}
        if "groups" in entry:
            entry["groups"] = [group.split() for group in entry["groups"]]
        tables[name] = kind(name=name, **entry)
    return tables


@cache
def _coupling_tables() -> dict[str, CouplingTable]:
    return {k: v for file in _COUPLING_FILES for k, v in _load(CouplingTable, file).items()}


@cache
def _butcher_tables() -> dict[str, ButcherTable]:
    pairs = _load(ButcherTable, "butcher") | _load(ButcherTable, "stabilised")
    return pairs | _load(RosenbrockTable.from_transformed, "rosenbrock")


def _key(name: str) -> str:
    """Drop case, punctuation and the family's prefix, which a user may leave out."""
    key = re.sub(r"[^a-z0-9]", "", name.lower())
    key = re.sub(r"^(mrigark|mis|imexmri(?=sr))", "", key).replace("imexmrigark", "imex")
    return _ALIASES.get(key, key)


def _find(argument: str, name: object, tables: Mapping[str, Table], kind: type[Table]) -> Table:
    if isinstance(name, kind):
        return name
    if not isinstance(name, str):
        raise TypeError(f"`{argument}` must be a name or a mrijax.{kind.__name__}, not {name!r}.")
    by_key = {_key(full): table for full, table in tables.items()}
    if _key(name) in by_key:
        return by_key[_key(name)]
    near = difflib.get_close_matches(_key(name), by_key, n=1)
    hint = f" Did you mean {by_key[near[0]].name!r}?" if near else ""
    raise ValueError(f"Unknown `{argument}` {name!r}.{hint} Choose from: {', '.join(tables)}.")


def coupling_table(name: str | CouplingTable) -> CouplingTable:
    """The multirate method of this name, such as "ERK45a" or "MERK43"; letter case is free."""
    return _find("method", name, _coupling_tables(), CouplingTable)


def butcher_table(name: str | ButcherTable) -> ButcherTable:
    """The fast pair of this name, such as "Tsitouras"; letter case is free."""
    return _find("fast_method", name, _butcher_tables(), ButcherTable)


def method_names() -> tuple[str, ...]:
    """The full name of every built-in multirate method."""
    return tuple(_coupling_tables())


def fast_method_names() -> tuple[str, ...]:
    """The full name of every built-in fast pair."""
    return tuple(_butcher_tables())
