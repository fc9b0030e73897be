"""Our own targets, as ratios of medians measured side by side: `make targets`."""
