"""States whose coordinates carry names: a DataFrame, one of its rows, or a named tuple."""

from typing import Any

from fpgen.errors import InputError


def in_model_order(name: str, values: Any, coordinates: tuple[str, ...]) -> Any:
    """The values with their coordinates matched by name, or as they are if they have no such names.

    With one coordinate there is nothing to match, and a table's columns are independent series.
    """
    if len(coordinates) == 1:
        return values
    labels = _labels_of(values)
    if not labels:
        if isinstance(values, list | tuple) and _may_hold_labels(values):
            return [in_model_order(name, each, coordinates) for each in values]
        return values
    texts = [str(label) for label in labels]
    if all(texts.count(each) == 1 for each in coordinates):
        places = [texts.index(each) for each in coordinates]
        if isinstance(values, tuple):
            return [values[place] for place in places]
        return values[[labels[place] for place in places]]
    if any(text in coordinates and coordinates.index(text) != k for k, text in enumerate(texts)):
        raise InputError(
            f"The labels {texts} of {name} match the coordinates {list(coordinates)} neither by "
            "name nor by position. Name one column after each coordinate."
        )
    return values


def _labels_of(values: Any) -> list[Any]:
    """Of the last axis. pandas is not imported, so its objects are known by their members."""
    if hasattr(values, "columns"):
        return list(values.columns)
    if hasattr(values, "iloc"):
        return list(values.index)
    return list(getattr(values, "_fields", ()))


def _may_hold_labels(rows: list[Any] | tuple[Any, ...]) -> bool:
    """By their types, so that a long list of plain pairs is not walked row by row."""
    kinds = set(map(type, rows))
    if any(hasattr(kind, member) for kind in kinds for member in ("columns", "iloc", "_fields")):
        return True
    if kinds and kinds <= {list, tuple}:
        return _may_hold_labels([item for row in rows for item in row])
    return False
