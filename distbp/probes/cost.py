"""What probing will cost, in the core-seconds of `factor.cost`. The rates are constants, so no choice reads a clock."""


def tile_work(itemsize: int, products: int, entries: int, residuals: int, rounds: int) -> float:
    """Making columns, from the counts of `tile_kernel`."""
    return float(0.4e-9 * itemsize * products + 3e-9 * entries + 1.5e-9 * residuals + 1e-6 * rounds)


def node_work(entries: int) -> float:
    """Making the columns of single nodes."""
    return 4e-9 * entries


def step_work(nodes: float, model_entries: float, entries: float, single_nodes: bool) -> float:
    """One product of sixteen vectors with M, and the sums that go with it."""
    return 60e-9 * nodes + 2e-9 * model_entries + (8e-9 if single_nodes else 0.9e-9) * entries


def round_work(shards: int) -> float:
    """Keeping the shards in step during one such product."""
    return 3e-4 if shards == 1 else 5e-3 * shards


def setup_work(nodes: float, model_entries: float, entries: float) -> float:
    """Cutting the tiles, and the first touch of the memory for G and the vectors."""
    return 2e-3 + 250e-9 * nodes + 8e-9 * model_entries + 1e-9 * entries


def draw_work(nodes: float) -> float:
    """Sixteen random vectors, and the quadrature on what Lanczos makes of them."""
    return 2e-3 + 120e-9 * nodes


def coarse_work(nodes: float, entries: float, directions: int, pairs: float) -> float:
    """Finding so many directions in each tile, and the coarse model, which has `pairs` above its diagonal."""
    return 5e-3 + directions * (50e-9 * nodes + 2e-9 * entries) + 200e-9 * pairs


def coarse_step_work(nodes: float, coarse_nodes: float, coarse_entries: float) -> float:
    """What a coarse level adds to one product with M."""
    return 1e-3 + 30e-9 * nodes + step_work(coarse_nodes, 0, coarse_entries, False)


def smoothing_steps(directions: int) -> int:
    """The products with M that bring out a tile's directions. A single one must be the more accurate."""
    return 3 if directions == 1 else 2


def inner_work(entries: float, pairs: float) -> float:
    """Whitening a coarse model, which has so many `pairs` for each node, and the levels beyond it."""
    return entries * (20e-9 + 1e-9 * pairs)
