"""Phase retrieval: random starts, support updates, and comparing results."""
