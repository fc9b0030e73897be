"""The files of `tlambda phase` with --matrix or --masks."""

from argparse import Namespace

import numpy as np

from tlambda import _checks
from tlambda._cli import inputs
from tlambda._cli.measurements import matrix_operator
from tlambda._cli.patterns import Masks, Pattern, Patterns
from tlambda._cli.stacks import Layout, digest, layouts, only_layout
from tlambda._files.source import Source
from tlambda._files.variable import FileError
from tlambda._operators.base import Operator
from tlambda._operators.masked_fourier import MaskedFourier
from tlambda._phase.detector import counting_noise
from tlambda._sets.moduli import Magnitude
from tlambda._types import Array, Shape

_OF_ONE_PATTERN = ("recenter", "crop", "shrinkwrap", "threshold", "goal")
_OF_TRANSFORMS = ("centered", "norm")


def patterns_of(options: Namespace) -> Patterns:
    if options.inverse and not options.masks:
        raise ValueError("--inverse only goes with --masks")
    if not (options.matrix or options.masks):
        return Patterns(options)
    for flag in _OF_ONE_PATTERN + _OF_TRANSFORMS * bool(options.matrix):
        if (value := getattr(options, flag)) is not None and value is not False:
            raise ValueError(
                f"--{flag} does not go with --{'masks' if options.masks else 'matrix'}"
            )
    return _OperatorPatterns(options)


class _OperatorPatterns(Patterns):
    """A pattern is all the magnitudes of one signal: a vector, or a plane for each mask."""

    _op: Operator
    _planes_last = False

    def _arranged(self, source: Source, detector: Masks, drawn: Masks) -> tuple[Layout, Shape]:
        options = self._options
        owner = inputs.open_input(options, "masks" if options.masks else "matrix")
        self.paths.append(owner.path)
        if options.matrix:
            self._op, self.fingerprints["matrix"] = matrix_operator(owner, options.real)
            item: Shape = (self._op.n_measurements,)
        else:
            masks = _read_masks(owner)
            self._op = MaskedFourier(
                masks, norm=options.norm or "backward", inverse=options.inverse
            )
            self.fingerprints["masks"], self._planes_last = digest(masks), source.is_column_major
            item = self._as_stored(masks).shape
        detector[:] = [(given, self._spread(given, mask, item)) for given, mask in detector]
        found = layouts(source, [item], options.batch_axis)
        return only_layout(source, found, [item], owner), self._op.signal_shape

    def _as_stored(self, planes: Array) -> Array:
        return np.moveaxis(planes, 0, -1) if self._planes_last else planes

    def _spread(self, source: Source, mask: Array, item: Shape) -> Array:
        """One detector's mask serves every plane."""
        if self._options.masks and mask.shape == self._op.signal_shape:
            return np.broadcast_to(self._as_stored(mask[None]), item)
        if mask.shape != item:
            raise FileError(f"{source.label} has shape {mask.shape}, but the magnitudes {item}")
        return mask

    def _check_centering(self) -> None:
        """Masks can put the light anywhere."""

    def read(self, row: int) -> Pattern:
        sizes, known = map(self._as_measured, self._magnitudes(row))
        return Pattern(
            Magnitude(sizes, op=self._op, known=known), None, counting_noise(sizes[known])
        )

    def _as_measured(self, stored: Array) -> Array:
        planes = np.moveaxis(stored, -1, 0) if self._planes_last else stored
        return np.fft.ifftshift(planes, range(1, planes.ndim)) if self._options.centered else planes


def _read_masks(source: Source) -> Array:
    """With the planes first. MATLAB and BART have them last."""
    masks = _checks.array(source.label, source.read(), finite=False)
    inputs.require(source, np.isfinite(masks), "NaN or infinity")
    if not 2 <= masks.ndim <= 4 or not masks.any():
        raise FileError(
            f"{source.label} must be a stack of arrays with 1 to 3 dimensions, not all zeros; "
            f"it has shape {source.shape}"
        )
    return np.moveaxis(masks, -1, 0) if source.is_column_major else masks
