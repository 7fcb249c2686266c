"""Linear bounds, propagated backward through a graph (Zhang et al. 2018)."""
