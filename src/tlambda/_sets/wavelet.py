"""Wavelets, as a basis to shrink in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tlambda import _checks, _optional
from tlambda._types import Array, Shape

_DEFAULT_LEVELS = {1: 5, 2: 3, 3: 2}
_LONG_AXIS = 256  # Beyond it, the default is one more.


@dataclass(frozen=True)
class Wavelet:
    """An orthogonal wavelet basis for signals of any size in one to three dimensions.

    The transform is periodic and undecimated: shrinking in it gives the mean, over all cyclic
    shifts, of shrinking in the ordinary one, and so leaves no blocks. The coarsest approximation
    is never shrunk.

    Parameters
    ----------
    name
        "haar", or with the `wavelets` extra any orthogonal wavelet of PyWavelets, such as "db4".
        Longer filters suit smoother signals, and take longer in proportion.
    levels
        How many scales of details there are: by default 5, 3 or 2 in one, two or three
        dimensions; one more if an axis is longer than 256, and fewer if all are too short.
    """

    name: str = "haar"
    levels: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(
                f"name must be a string such as 'haar' or 'db4', not {_checks.described(self.name)}"
            )
        if self.levels is not None:
            object.__setattr__(self, "levels", _checks.integer("levels", self.levels, 1))
        self._bank()

    def _bank(self) -> Array:
        """The low-pass and the high-pass filter, scaled so that the transform keeps norms."""
        if self.name == "haar":
            return np.array([[0.5, 0.5], [0.5, -0.5]])
        pywt = _optional.require("pywt", "wavelets", f"the wavelet {self.name!r}")
        examples = "such as 'haar', 'db4', 'sym8' or 'coif2'"
        if self.name not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"name must be a discrete wavelet, {examples}, not {self.name!r}")
        bank = np.array(pywt.Wavelet(self.name).filter_bank[2:]) / math.sqrt(2)
        response = np.add(*(np.correlate(taps, taps, "full") for taps in bank))
        response[bank.shape[1] - 1] -= 1
        if np.abs(response).max() > 1e-9:
            raise ValueError(f"name must be an orthogonal wavelet, {examples}, not {self.name!r}")
        return bank

    def _gains(self, shape: Shape) -> Array:
        """For each level, an undecimated coefficient over the orthonormal one."""
        if not 1 <= len(shape) <= 3:
            raise ValueError(f"basis is a Wavelet, for 1 to 3 dimensions, not shape {shape}")
        most = max(1, (max(shape) - 1).bit_length())
        if self.levels is not None and self.levels > most:
            raise ValueError(
                f"basis has {self.levels} levels, but a signal of shape {shape} has only {most}"
            )
        dimensions = len(long_axes(shape))
        levels = self.levels or min(_DEFAULT_LEVELS[dimensions] + (max(shape) > _LONG_AXIS), most)
        return 0.5 ** (dimensions / 2 * np.arange(1, levels + 1))

    def _details(self, x: Array) -> Iterator[tuple[float, Array]]:
        """Each band of details of channels × a signal, with its level's gain."""
        bank, gains = self._bank(), self._gains(x.shape[1:])
        bands = [x.reshape(len(x), *long_axes(x.shape[1:]))]
        for level, gain in enumerate(gains):
            del bands[1:]
            for axis in range(1, bands[0].ndim):
                bands = [
                    np.tensordot(
                        taps, [np.roll(band, -k << level, axis) for k in range(taps.size)], 1
                    )
                    for band in bands
                    for taps in bank
                ]
            yield from ((gain, band) for band in bands[1:])


def long_axes(shape: Shape) -> Shape:
    """The shape without axes of length 1, which have no details."""
    return tuple(size for size in shape if size > 1) or (1,)


def checked_basis(basis: object) -> Wavelet | None:
    if basis is not None and not isinstance(basis, Wavelet):
        raise TypeError(
            f"basis must be None or a value such as Wavelet('haar'), not {_checks.described(basis)}"
        )
    return basis
