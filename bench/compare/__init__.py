"""tlambda beside the peers, a module for each job. Its `run` draws, and returns the table."""
