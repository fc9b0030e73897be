"""Sparse coding of a photograph's 8×8 patches, by `recover_batch` and by SPAMS."""

from dataclasses import dataclass

import numpy as np
import skimage

import tlambda as tl
from bench import peers

SIDE, ATOMS = 8, 256
GREY_LEVEL = SIDE / 255  # The misfit of a patch that is off by one level in each pixel.


@dataclass
class Patches:
    """`rows` to code by the unit columns of `dictionary`, on one thread.

    Both solvers start from the plain array, and answer in their own sparse form.
    """

    dictionary: np.ndarray
    rows: np.ndarray

    def ours(self, s=None, misfit=None):
        stop = {} if misfit is None else {"misfit": misfit}  # 0.1.0 lacks the argument.
        return tl.recover_batch(self.dictionary, self.rows, s, workers=1, **stop)

    def spams(self, s=None, misfit=None):
        return peers.spams_omp(self.dictionary, self.rows, s or SIDE**2 // 2, misfit)

    def judge(self, answer):
        """The relative residual of all rows together, and the mean number of non-zeros."""
        codes = answer.to_sparse() if isinstance(answer, tl.BatchResult) else answer
        rows = self.rows.astype(float)
        residual = np.linalg.norm(codes @ self.dictionary.T.astype(float) - rows)
        return float(residual / np.linalg.norm(rows)), codes.count_nonzero() / len(rows)


def overcomplete_dct():
    frequencies = round(ATOMS**0.5)
    waves = np.cos(np.outer(np.arange(SIDE), np.arange(frequencies)) * np.pi / frequencies)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    return np.kron(waves, waves)


def patch_problems(count=10_000, dtype="float64"):
    """By the dictionary's name, `count` patches of scikit-image's camera, less their means."""
    windows = np.lib.stride_tricks.sliding_window_view(skimage.data.camera() / 255, (SIDE, SIDE))
    places = np.random.default_rng(0).permutation(windows[..., 0, 0].size)[: ATOMS + count]
    patches = windows[np.unravel_index(places, windows.shape[:2])].reshape(-1, SIDE**2)
    patches -= patches.mean(axis=1, keepdims=True)
    dictionaries = {"overcomplete DCT": overcomplete_dct(), "example patches": patches[:ATOMS].T}
    return {
        name: Patches(
            np.asfortranarray(atoms / np.linalg.norm(atoms, axis=0), dtype),
            patches[ATOMS:].astype(dtype),
        )
        for name, atoms in dictionaries.items()
    }
