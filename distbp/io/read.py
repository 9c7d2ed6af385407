"""Any file that distbp reads, loaded whole."""

from distbp.io.contents import Contents
from distbp.io.hints import Hints
from distbp.io.matrix_market import read_matrix_market
from distbp.io.stream import PathLike
from distbp.io.text import open_text


def load_file(path: PathLike, hints: Hints) -> Contents:
    with open_text(path, hints.encoding) as text:
        return read_matrix_market(text, hints)
