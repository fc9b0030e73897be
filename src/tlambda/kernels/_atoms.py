"""Setting up a dense dictionary in one pass, as a new matrix may serve only one problem."""

import numpy as np

from tlambda._types import Array
from tlambda.kernels._jit import kernel


@kernel
def survey(wide: Array, probe: Array, narrow: Array, energies: Array, products: Array) -> None:
    """For atoms as rows of reals: copy them to `narrow`, add their squares to `energies`, and
    write their products with `probe`."""
    for j in range(products.size):
        atom, product = wide[j], 0.0
        for i in range(atom.size):
            narrow[j, i] = np.float32(atom[i])
            energies[i] += atom[i] * atom[i]
            product += atom[i] * probe[i]
        products[j] = product
