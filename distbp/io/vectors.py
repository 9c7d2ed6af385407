"""Right-hand sides in files, with their labels where they have some."""

from typing import Any

import numpy as np

from distbp.base.errors import InputError
from distbp.io.arrays import load_npy, load_npz, size_of
from distbp.io.detect import binary_format
from distbp.io.dialect import BLANKS, split
from distbp.io.heading import Row, Sample, plain_name, take_sample
from distbp.io.hints import Hints
from distbp.io.interning import Interner
from distbp.io.labels import as_array, from_text, tidy
from distbp.io.matlab import load_variable
from distbp.io.matrix_market import BANNER, read_matrix_market
from distbp.io.numerals import decimal_mark, is_number, whole
from distbp.io.records import Layout, records
from distbp.io.scanner import LABEL, REAL
from distbp.io.stream import PathLike, open_stream
from distbp.io.text import Text, is_comment

_LABEL_NAMES = ("node", "label", "labels", "id", "index")


def read_vectors(path: PathLike, hints: Hints, n: int) -> tuple[str, Any, np.ndarray | None]:
    """The file's name, its values with a row for each of about n nodes, and the rows' labels or None."""
    with open_stream(path) as stream:
        name, kind = stream.name, binary_format(stream)
        if kind is None:
            text = Text(stream, hints.encoding)
            if any(BANNER.match(line) for _, line in text.head()):
                return name, read_matrix_market(text, Hints(decimal=hints.decimal)).matrix, None
            return name, *_table(text, hints.decimal, n)
        file = stream.seekable_file()
        if kind == "npy":
            return name, load_npy(name, file, size_of(file)), None
        if kind == "mat":
            return name, load_variable(name, file, None, square=False), None
        arrays = load_npz(name, file)
    labels = next((arrays.pop(key) for key in _LABEL_NAMES if key in arrays), None)
    if len(arrays) != 1 or (labels is not None and labels.shape != next(iter(arrays.values())).shape[:1]):
        raise InputError(
            f"{name} must hold one array, and may hold its labels as 'node'; it holds {list(arrays)}"
        )
    return name, arrays.popitem()[1], None if labels is None else as_array(labels.tolist())


def _with_decimal_commas(text: Text, sample: Sample, decimal: str | None, n: int) -> Sample:
    """A column of numbers such as 1,5 looks like two columns. It is, if the first could be labels."""
    lines = {number: line.strip() for number, line in text.head() if not is_comment(line)}
    rows = [(number, split(lines[number], BLANKS)) for number, _ in sample.rows]
    data = [(number, fields) for number, fields in rows if len(fields) == 1 and is_number(fields[0])]
    if sample.delimiter != "," or decimal == "." or len(data) < len(rows) - 2 or not data:
        return sample
    two_names = len(sample.rows[0][1]) > 1 and not is_number(sample.rows[0][1][-1])
    starts = [fields[0] for _, fields in sample.rows[-len(data) :] if len(fields) == 2]
    could_be_labels = len(set(starts)) == len(data) and len(data) > 1 or n == 1
    return sample if decimal is None and (two_names or could_be_labels) else Sample(rows, BLANKS, 1, 1.0)


def _below_heading(sample: Sample) -> tuple[list[str], list[Row]]:
    """The header, which may be empty, and the rows of data. pandas' header is ",0"."""
    for start, (_, fields) in enumerate(sample.rows[:12]):
        if (
            len(fields) == sample.width
            and is_number(fields[-1])
            and fields[0]
            and not (fields[1:] == ["0"] and fields[0].lower() in _LABEL_NAMES and start == 0)
        ):
            return sample.rows[start - 1][1] if start else [], sample.rows[start:]
    return [], sample.rows


def _has_labels(names: list[str], rows: list[Row], width: int, n: int) -> bool:
    starts = [fields[0] for _, fields in rows]
    if width == 1 or (len(rows) == 1 and width == n > 1 and is_number(starts[0])):
        return False
    if len(names) == width and plain_name(names[0]) in ("", "label"):
        return True
    numbers = [whole(start) for start in starts]
    if not all(map(is_number, starts)):
        return True
    return None not in numbers and (width == 2 or len(set(numbers)) == len(numbers))


def _table(text: Text, decimal: str | None, n: int) -> tuple[np.ndarray, np.ndarray | None]:
    sample = _with_decimal_commas(text, take_sample(text), decimal, n)
    names, rows = _below_heading(sample)
    labelled = _has_labels(names, rows, sample.width, n)
    mark = decimal or decimal_mark((f for _, fields in rows for f in fields[labelled:]), sample.delimiter)
    kinds = (LABEL,) * labelled + (REAL,) * (sample.width - labelled)
    text.skip_to(rows[0][0])
    interner, blocks = Interner(not text.small), []
    for block in records(text, Layout(kinds, (10**18,) * len(kinds), sample.delimiter, mark)):
        if labelled:
            interner.intern(block.data, block.cells[0])
        blocks.append(block.cells)
        if sum(cells.shape[1] for cells in blocks) > 2 * n + 100_000:
            raise text.error(f"it has far more rows than the model's {n:,} nodes")
    cells = np.concatenate(blocks, axis=1)
    values = cells[int(labelled) :].view(np.float64).T
    values = values[:, 0] if values.shape[1] == 1 else values
    if not labelled or not (texts := tidy(text.name, interner.labels())):
        return values, cells[0] if labelled else None
    return values, from_text([str(k) if k >= 0 else texts[~k] for k in cells[0].tolist()])
