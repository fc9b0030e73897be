"""`tlambda compile`: fill the kernel cache."""

import warnings
from argparse import Namespace

from tlambda._compiling import levels, signatures
from tlambda._compiling.ahead import precompile


def run(options: Namespace) -> bool:
    folder = precompile(cpu=options.cpu, workers=options.workers)
    level = levels.named(options.cpu) if options.cpu else levels.target()
    print(f"{len(signatures.listed())} kernels for {level.name} are in {folder}")
    if level not in levels.runnable():
        warnings.warn(f"this processor is below {level.name}, and will not use them", stacklevel=1)
    return True
