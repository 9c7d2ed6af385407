"""The steps of products with G, A and Gᵀ on one shard. Vectors are named, and each name stands for sixteen."""

import hashlib
from typing import Any

import numpy as np

from distbp.base.jit import Floats, Ints
from distbp.base.lanes import LANES
from distbp.probes import products
from distbp.probes.frame import LONGEST_SPAN, ROUNDING, frame_of
from distbp.probes.whitener import Whitener
from distbp.sharded.site import Site

ONES, ZEROS = np.ones(LANES), np.zeros(LANES)
DOT_ROUNDING = ROUNDING * (products.RUN + LONGEST_SPAN // products.RUN + 128)
"""Of an inner product, for unit vectors: a run, the runs of a span, and pairwise sums over spans and shards."""


def total(parts: Any) -> Floats:
    """The sum of rows of sixteen, taken pairwise."""
    return np.ascontiguousarray(np.transpose(parts)).sum(axis=1)


def whitener_of(site: Site, name: str = "whitener") -> Whitener:
    return frame_of(site).notes[name]


def draw(site: Site, name: str, seed: tuple[int, ...]) -> Floats:
    """Standard normal numbers for G's columns, and their squared lengths. Each span has a stream of its own."""
    frame = frame_of(site)
    v, key = frame.vector(name), repr(tuple(map(int, (*seed, site.index)))).encode()
    stream = int.from_bytes(hashlib.sha256(key).digest()[:16])

    def fill(span: int, part: slice) -> Floats:
        count = LANES * len(frame.ordinary(span))
        random = np.random.Generator(np.random.SFC64(stream + span))
        random.standard_normal(out=v[part][:count])
        v[part][count:] = 0.0
        return _combine(ZEROS, v[part], ONES, v[part], v[part])

    return total(frame.over_spans(fill))


def spread(site: Site, v: str, x: str) -> None:
    """x = this shard's part of G v."""
    frame = frame_of(site)
    whitener_of(site).spread(frame.vector(v), frame.vector(x))


def collect(site: Site, x: str, givers: list[int]) -> None:
    """Add what other shards' columns have left for this one's nodes."""
    rows, parts = frame_of(site).rows(x), site.ask(_left_for, dict.fromkeys(givers, (x, site.index)))
    for shard in givers:
        nodes, values = parts[shard]
        rows[nodes] += values


def _left_for(site: Site, x: str, shard: int) -> tuple[Any, Floats]:
    border, (first, last) = whitener_of(site).border, site.source.span(shard)
    part = slice(*np.searchsorted(border.ids, [first, last]))
    return border.ids[part] - first, frame_of(site).rows(x)[border.nodes[part]]


def fetch(site: Site, name: str, whitener: str = "whitener") -> Floats:
    """A vector with its border brought up to date. No shard may change its own rows during this step."""
    frame, border = frame_of(site), whitener_of(site, whitener).border
    if len(border.ids):
        frame.rows(name)[border.nodes] = np.concatenate(site.look_up(_rows_at, border.ids, name))
    return frame.vector(name)


def _rows_at(site: Site, nodes: Ints, name: str) -> Floats:
    return frame_of(site).rows(name)[nodes]


def multiply(site: Site, x: str, y: str) -> Floats:
    """y = A x at the ordinary nodes. Returns the squared lengths of x."""
    frame = frame_of(site)
    graph, source, target = frame.graph, fetch(site, x), frame.vector(y)

    def rows(span: int, part: slice) -> Floats:
        squares = np.empty(LANES)
        products.model_product(
            graph.indptr, graph.indices, graph.r, frame.ordinary(span), source, target, squares
        )
        return squares

    return total(frame.over_spans(rows))


def gather(site: Site, y: str, keep: Floats, w: str, z: str) -> Floats:
    """w = Gᵀ y + keep · w. Returns zᵀ w."""
    frame, whitener = frame_of(site), whitener_of(site)
    source, target, other, coarse = fetch(site, y), frame.vector(w), frame.vector(z), whitener.coarse

    def add(values: Floats, factors: Floats, part: slice) -> Floats:
        return _combine(ONES, values, factors, target[part][: len(values)], other[part])

    def columns(span: int, part: slice) -> Floats:
        gathered = whitener.columns(span).gather(source)
        if coarse is not None:
            coarse.restrict(span, gathered)
        return add(gathered, keep, part)

    dots = frame.over_spans(columns)
    if coarse is not None:
        coarse.whiten(transposed=True)
        dots = frame.over_spans(lambda span, part: add(coarse.change(span), ONES, part))
    return total(dots)


def combine(site: Site, a: Floats, x: str, b: Floats, y: str) -> Floats:
    """y = a x + b y. Returns its squared lengths."""
    frame = frame_of(site)
    source, target = frame.vector(x), frame.vector(y)
    return total(frame.over_spans(lambda _, part: _combine(a, source[part], b, target[part], target[part])))


def _combine(a: Floats, x: Floats, b: Floats, y: Floats, z: Floats) -> Floats:
    dots = np.empty(LANES)
    products.combine(a, x, b, y, z, dots)
    return dots
