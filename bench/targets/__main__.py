"""Measures the `PARTS` of every module beside this one."""

import argparse
import importlib
import pkgutil

import spams  # noqa: F401 (its thread pools must be loaded to be limited)
from threadpoolctl import threadpool_limits

from bench import targets
from bench.timing import machine, table

PARTS = {
    part.__name__: part
    for module in pkgutil.iter_modules(targets.__path__)
    if module.name != "__main__"
    for part in getattr(importlib.import_module(f"bench.targets.{module.name}"), "PARTS", ())
}


def main():
    parser = argparse.ArgumentParser(description=targets.__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (all)")
    parser.add_argument("--runs", type=int, default=1, help="how often to measure each (1)")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"no part is called {unknown[0]}; choose from {', '.join(PARTS)}")
    print(machine(), end="\n\n")
    with threadpool_limits(1):
        for part in options.parts or PARTS:
            for _ in range(options.runs):
                print(table([part, "measured", "target", "met"], PARTS[part]()), flush=True)


if __name__ == "__main__":
    main()
