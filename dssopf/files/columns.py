"""Stores a table's columns in about the space that their file takes."""

import math
from array import array
from collections.abc import Sequence

from dssopf.files.delimited import Cell


class Column:
    """Cells packed in blocks. A Python object for each cell would take ten times the memory."""

    def __init__(self, cells: Sequence[Cell] = ()) -> None:
        # In a block, texts are joined by NUL. Its array of floats, if any, has NaN where a cell is
        # text.
        self._blocks: list[tuple[str | list[str], array[float] | None]] = []
        self.extend(cells)

    def extend(self, cells: Sequence[Cell]) -> None:
        if not cells:
            return
        floats = None
        if float in map(type, cells):
            floats = array("d", [math.nan if isinstance(c, str) else c for c in cells])
            cells = [c if isinstance(c, str) else "" for c in cells]
        texts = list(map(str, cells))
        joined = "\0".join(texts)
        splits_back = joined.count("\0") == len(texts) - 1
        self._blocks.append((joined if splits_back else texts, floats))

    def cells(self) -> list[Cell]:
        cells: list[Cell] = []
        for stored, floats in self._blocks:
            texts = stored.split("\0") if isinstance(stored, str) else stored
            if floats is None:
                cells += texts
            else:
                cells += [t if math.isnan(x) else x for t, x in zip(texts, floats, strict=True)]
        return cells
