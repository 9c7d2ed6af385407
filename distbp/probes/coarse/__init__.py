"""A coarse level: G becomes G P, where P whitens once more along a few directions of each tile."""
