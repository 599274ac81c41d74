"""LowRank: the Burer-Monteiro method, which optimises a thin factor U of X = U U*."""
