"""The dispatch's columns of added controls, found from the table alone.

A stored result may be opened where its controls are not registered.
"""

from collections.abc import Collection


def added_settings(columns: Collection[str]) -> list[str]:
    """Each setting that has a column `before_<setting>`, but for those of every dispatch."""
    usual = ("kw", "kvar", "tap", "states")
    return [name for name in columns if f"before_{name}" in columns and name not in usual]
