"""The one loop, the two ways in which it takes a step, and the verdict on a run."""
