"""The kernels of the commonest jobs, which idle cores compile as soon as one of them is found missing.

The list changes only how soon a kernel is ready. A test compares it with what the README's examples use.
"""

EVERYDAY = (
    # Of logdet: the slowest, and then from the last needed to the first, to meet the caller half-way.
    "factor.multifrontal.factor_lanes",
    "messages.kernels.sweep_alpha",
    # The slowest of marginals, while the caller sees to the rest. Begun later, it would be cut off half done.
    "factor.takahashi.invert_lanes",
    "messages.beliefs.bethe",
    "messages.boundary.absorb",
    "messages.boundary.publish",
    "messages.wiring._list_cut",
    "messages.wiring._pair_by_search",
    "messages.wiring._from_zero",
    "blocks.translates.is_translate",
    "blocks.joined._variants",
    "factor.numeric.sum_logs_into",
    "factor.numeric.shift_diagonals",
    "blocks.loads.lighten",
    "blocks.gather.gather",
    "factor.multifrontal.lay_out",
    "factor.analysis._same",
    "factor.symbolic._link_children",
    "factor.symbolic._fill",
    "factor.fronts._measure",
    "factor.fronts._group",
    "factor.tree._postorder",
    "factor.minimum_fill._order",
    "blocks.block._induce",
    "blocks.block._count",
    "blocks.halo._grow",
    "model.witness.row_margin",
    "model.gate._scale",
    "model.gate._mirrored",
    "model.gate._roots",
    "model.renumber._gather",
    "model.renumber._invert",
    "partition.tiles_lattice._list_boxes",
    "model.gate._scan",
    "model.canonical._inspect",
    # The rest of marginals.
    "messages.kernels.sweep_both",
    "gallery.stream._draw",
    "partition.tiles._ball",
    "factor.inverse._mark",
    "factor.inverse._bound_rounding",
    "model.product._product",
    "messages.beliefs._row_sums",
    "factor.residual._residual",
)
