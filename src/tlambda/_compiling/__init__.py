"""Where compiled kernels come from: the cache, its instruction sets, and building ahead of time."""
