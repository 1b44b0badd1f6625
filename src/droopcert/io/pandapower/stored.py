"""The tables of a pandapower JSON or Excel file.

pandapower's own loaders import the modules and build the objects that a file names. Here a
file is only data: its tables become DataFrames, and nothing that it names is imported or called.
"""

import json
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from droopcert.core.errors import InputError
from droopcert.io.files import read_text, require_file, require_workbook

# The classes that pandapower writes, by package. Besides these there are only its own.
_NUMBERS = {f"{kind}{bits}" for kind in ("int", "uint", "float") for bits in (8, 16, 32, 64)}
_CLASSES = {
    "builtins": {"tuple", "set", "frozenset", "complex", "bool", "int", "float", "method"},
    "geojson": {"Point", "LineString", "Polygon", "Feature"},
    "geopandas": {"GeoDataFrame"},
    "networkx": {"Graph", "DiGraph", "MultiGraph", "MultiDiGraph"},
    "numpy": {"array", "bool", "bool_", "intc", "longlong", *_NUMBERS},
    "pandas": {"DataFrame", "Series", "Index", "RangeIndex", "Int64Index", "DatetimeIndex"},
    "shapely": {"Point", "LineString", "Polygon"},
}


def read_tables(path: Path) -> dict[str, Any]:
    """What the file holds, under the keys of a pandapower net."""
    require_file(path)
    with path.open("rb") as file:
        pickled = file.read(1) == b"\x80"
    if pickled or path.suffix.lower() in (".p", ".pkl", ".pickle"):
        raise InputError(
            f"{path}: a pickle can run any code, so it is not read. "
            "Save the net with pandapower.to_json."
        )
    return _from_workbook(path) if path.suffix.lower() in (".xlsx", ".xlsm") else _from_json(path)


def _from_json(path: Path) -> dict[str, Any]:
    try:
        content = _loads(read_text(path), path)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). "
            "Save the net with pandapower.to_json."
        ) from None
    if not isinstance(content, dict) or not isinstance(content.get("bus"), pd.DataFrame | dict):
        raise InputError(f"{path}: not a pandapower net, since it has no bus table.")
    if "vn_kv" not in content["bus"]:
        route = " From PowerModels, write it with export_matpower." * ("baseMVA" in content)
        raise InputError(f"{path}: not a pandapower net, since its buses have no vn_kv.{route}")
    if isinstance(content["bus"], dict):
        # Before version 1.5 each table was a bare object of columns.
        for key, value in content.items():
            if isinstance(value, dict) and all(isinstance(cells, dict) for cells in value.values()):
                content[key] = _from_columns(value, {})
        content |= _parameters(content.pop("parameters", pd.DataFrame()))
    return content


def _loads(text: str, path: Path) -> Any:
    return json.loads(text, object_hook=lambda item: _decode(item, path))


def _decode(item: dict[str, Any], path: Path) -> Any:
    """The plain data behind `{"_module": ..., "_class": ..., "_object": ...}`."""
    if "_module" not in item or "_class" not in item:
        return item
    package, name = str(item["_module"]).partition(".")[0], str(item["_class"])
    if package != "pandapower" and name not in _CLASSES.get(package, ()):
        raise InputError(
            f"{path}: it names {item['_module']!s:.60}.{name:.60}, which a network does not need. "
            "Remove that object (such as a controller of your own) and save the net again."
        )
    content: Any = item.get("_object")
    if isinstance(content, str) and content.lstrip().startswith(("{", "[")):
        content = _loads(content, path)
    if package == "pandas" and isinstance(content, str):
        raise InputError(f"{path}: a table holds {content[:60]!r} in place of its rows.")
    if name == "DataFrame" and item.get("orient", "split") == "split":
        table = pd.DataFrame(content["data"], index=content["index"], columns=content["columns"])
        return _typed(table, item.get("dtype", {}).items())
    if name == "DataFrame":
        return _from_columns(content, item.get("dtype", {}))
    if name == "GeoDataFrame":
        places = {int(row["id"]): row["properties"] for row in content["features"]}
        return pd.DataFrame.from_dict(places, orient="index")
    if name in _NUMBERS and isinstance(content, str):
        return float(content)
    if name in ("bool", "bool_"):
        return content in (True, "true")
    return content


def _from_columns(columns: dict[str, Any], dtypes: dict[str, str]) -> pd.DataFrame:
    table = pd.DataFrame(columns)
    with suppress(ValueError):
        table = table.set_axis(table.index.astype("int64")).sort_index()
    return _typed(table.infer_objects(), dtypes.items())


def _typed(table: pd.DataFrame, dtypes: Iterable[Sequence[Any]]) -> pd.DataFrame:
    """Restore the types that a file loses. No value changes, so bad ones are still refused."""
    for column, dtype in dtypes:
        if column not in table or table[column].ndim > 1 or table[column].dtype == dtype:
            continue
        cells = table[column]
        if str(dtype).startswith("float"):
            with suppress(ValueError, TypeError):
                table[column] = cells.astype("float64")
        elif dtype == "bool" and cells.isin([0, 1]).all():
            table[column] = cells.astype("bool")
    return table


def _parameters(table: pd.DataFrame) -> dict[str, Any]:
    """One row of values or, in old files, one column."""
    if table.empty:
        return {}
    values = table["parameter"] if "parameter" in table else table.iloc[0]
    return {str(key): value for key, value in values.dropna().items()}


def _from_workbook(path: Path) -> dict[str, Any]:
    import openpyxl

    require_workbook(path)
    with warnings.catch_warnings(), path.open("rb") as file:
        warnings.simplefilter("ignore")
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
            sheets = {sheet.title: _from_sheet(sheet, path) for sheet in book}
    if "bus" not in sheets or "parameters" not in sheets:
        raise InputError(f"{path}: not a pandapower net, which has sheets bus and parameters.")
    if "dtypes" in sheets:
        for name, rows in sheets.pop("dtypes").groupby("element"):
            if name in sheets:
                _typed(sheets[name], zip(rows["column"], rows["dtype"], strict=True))
    content = _parameters(sheets.pop("parameters"))
    content["user_pf_options"] = _parameters(sheets.pop("user_pf_options", pd.DataFrame()))
    profiles = [name for name in sheets if name.endswith("_profiles")]
    content["profiles"] = {name.removesuffix("_profiles"): sheets.pop(name) for name in profiles}
    return content | sheets


def _from_sheet(sheet: Any, path: Path) -> pd.DataFrame:
    """The first row holds the headers, and the first column the index."""
    # A sheet's stated size can be wrong, and would cut it short or pad it without end.
    sheet.reset_dimensions()
    rows = [row for row in sheet.values if any(cell is not None for cell in row)]
    if not rows:
        return pd.DataFrame()
    header, *body = rows
    for text in (cell for row in body for cell in row if isinstance(cell, str)):
        if text.startswith(("{", "[")):
            with suppress(json.JSONDecodeError):
                _loads(text, path)
    width = len(header)
    return pd.DataFrame(
        [(*row[1:width], *[None] * (width - len(row))) for row in body],
        index=[row[0] for row in body],
        columns=list(header[1:]),
    )
