"""Images behind blurs, gaps, patterns and X-rays, and total variation to judge answers by."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.sparse
import skimage
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import tlambda as tl
from bench import measured, scenes


@dataclass
class Problem:
    matrix: object  # dense, sparse or a linear operator
    b: np.ndarray
    shape: tuple
    error: Callable


class Counted(LinearOperator):
    """`products` counts those with the matrix and those with its adjoint."""

    def __init__(self, matrix):
        self.inner, self.products = aslinearoperator(matrix), 0
        super().__init__(self.inner.dtype, self.inner.shape)

    def _matvec(self, x):
        self.products += 1
        return self.inner.matvec(x)

    def _rmatvec(self, b):
        self.products += 1
        return self.inner.rmatvec(b)


def image(name, size):
    if name == "ellipses":
        return scenes.ellipsoids((size, size))
    if name == "phantom":
        return skimage.transform.resize(skimage.data.shepp_logan_phantom(), (size, size))
    x = scenes.picture(name, size)
    return x if x.ndim == 2 else x.mean(axis=2)


def _kernel(kind):
    down, across = np.mgrid[-6:7, -6:7]
    kernel = {
        "narrow Gaussian": np.exp(-(down**2 + across**2) / 2),
        "wide Gaussian": np.exp(-(down**2 + across**2) / 8),
        "box": np.maximum(abs(down), abs(across)) <= 2,
        "disc": np.hypot(down, across) <= 3.2,
        "motion": (abs(2 * down - across) <= 1) & (abs(across) <= 4),
    }[kind]
    return kernel / kernel.sum()


def blur(kind, shape, *, wraps=True):
    """If it does not wrap around, it takes the image to be black beyond its edge."""
    grid = shape if wraps else tuple(scipy.fft.next_fast_len(n + 6, True) for n in shape)
    spread = np.zeros(grid)
    spread[:13, :13] = _kernel(kind)
    transfer = scipy.fft.rfft2(np.roll(spread, (-6, -6), (0, 1)))

    def convolution(factors):
        def product(x):
            whole = scipy.fft.irfft2(factors * scipy.fft.rfft2(x.reshape(shape), grid), grid)
            return whole[: shape[0], : shape[1]].ravel()

        return product

    size = shape[0] * shape[1]
    return LinearOperator((size, size), *map(convolution, (transfer, transfer.conj())), dtype=float)


def pixels(rng, size, share):
    return scipy.sparse.eye_array(size, format="csr")[np.flatnonzero(rng.random(size) < share)]


def cosines(rng, shape, share):
    """Samples of the cosine transform, which thin out towards the high frequencies."""
    odds = rng.exponential(size=shape) * (0.03 + np.hypot(*np.indices(shape)) / shape[0]) ** 2
    odds[0, 0] = 0
    mask = odds < np.quantile(odds, share)

    def adjoint(b):
        spectrum = np.zeros(shape)
        spectrum[mask] = b.ravel()
        return scipy.fft.idctn(spectrum, norm="ortho").ravel()

    def forward(x):
        return scipy.fft.dctn(x.reshape(shape), norm="ortho")[mask]

    return LinearOperator((mask.sum(), mask.size), forward, adjoint, dtype=float)


def projector(size, degrees):
    """Parallel beams: each pixel is shared between the two nearest of `size` detectors a view."""
    down, across = (axis.ravel() - (size - 1) / 2 for axis in np.indices((size, size)))
    views = []
    for angle in np.deg2rad(degrees):
        place = across * np.cos(angle) - down * np.sin(angle) + (size - 1) / 2
        detectors = np.floor(place).astype(int) + np.array([[0], [1]])
        hits = (detectors >= 0) & (detectors < size)
        entries = (1 - abs(place - detectors))[hits], (detectors[hits], np.nonzero(hits)[1])
        views.append(scipy.sparse.csr_array(entries, (size, size * size)))
    return scipy.sparse.vstack(views, format="csr")


def generated(rng, matrix, x, noise):
    b = scenes.noisy(rng, matrix @ x.ravel(), noise)
    return Problem(matrix, b, x.shape, lambda found: measured.relative_error(found, x))


def deblurring(size=128):
    """For the dashboard: a call that deblurs a photograph, and the error of its answer."""
    problem = generated(
        np.random.default_rng(0), blur("box", (size, size)), image("camera", size), 0.01
    )

    def call():
        return tl.reconstruct(problem.matrix, problem.b, basis=tl.Wavelet(), shape=problem.shape).x

    return call, problem.error(call())


def tooth():
    """Every sixth view of a measured scan; the error is on views halfway between those."""
    import h5py

    with h5py.File(measured.folder() / "tomopy/tooth.h5") as file:
        scan = {name: file["exchange"][name][...] for name in ("data", "data_dark", "data_white")}
        degrees = file["exchange/theta"][...]
    dark, white = (scan[name][:, 0].mean(axis=0) for name in ("data_dark", "data_white"))
    sinogram = -np.log((scan["data"][:, 0] - dark) / (white - dark), dtype=float)
    sinogram = sinogram[:, 40:552].reshape(len(degrees), 128, 4).mean(axis=2)
    judge, right = projector(128, degrees[3::12]), sinogram[3::12].ravel()
    return Problem(
        projector(128, degrees[::6]),
        sinogram[::6].ravel(),
        (128, 128),
        lambda found: measured.relative_error(judge @ found.ravel(), right),
    )


def problems(names, size=96, seed=0):
    """By label. The images take turns, so that each meets several operators."""
    rng, found, shape = np.random.default_rng(seed), {}, (size, size)

    def add(label, matrix, noise, side=size):
        name = names[len(found) % len(names)]
        found[f"{label}, {name}, {noise:.1%}"] = generated(rng, matrix, image(name, side), noise)

    for kind in ("narrow Gaussian", "wide Gaussian", "box", "disc", "motion"):
        for noise in (0.002, 0.01, 0.05):
            add(f"{kind} blur", blur(kind, shape, wraps=kind != "disc"), noise)
    for share, noise in ((0.15, 0.02), (0.3, 0.002), (0.3, 0.05), (0.6, 0.01), (0.6, 0.1)):
        add(f"{share:.0%} of the pixels", pixels(rng, size**2, share), noise)
    for label, low, noises in (("0/1", 0, (0.0002, 0.001, 0.005)), ("±1", -1, (0.002, 0.02, 0.1))):
        for noise in noises:
            add(f"{label} patterns", np.where(rng.random((400, 1024)) < 0.5, 1.0, low), noise, 32)
    for views, arc, noise in ((20, 180, 0.002), (30, 180, 0.01), (60, 180, 0.03), (40, 120, 0.01)):
        add(f"{views} views over {arc}°", projector(size, np.arange(views) * arc / views), noise)
    for share, noise in ((0.25, 0.002), (0.25, 0.05), (0.4, 0.01)):
        add(f"{share:.0%} of the cosines", cosines(rng, shape, share), noise)
    return found


def _differences(x):
    return np.stack([np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])])


def _differences_adjoint(d):
    return -np.diff(d[0], axis=0, prepend=0) - np.diff(d[1], axis=1, prepend=0)


class TotalVariation:
    """Minimises ½‖Ax − b‖² + weight·Σ|∇x| by ADMM. Each call starts from the last one's answer."""

    def __init__(self, problem):
        self._op, self._shape = aslinearoperator(problem.matrix), problem.shape
        rng, (down, across) = np.random.default_rng(0), problem.shape
        probes = [self._adjoint(rng.choice([-1.0, 1.0], len(problem.b))) for _ in range(48)]
        self._spectrum = np.mean(abs(scipy.fft.rfft2(probes, norm="ortho")) ** 2, axis=0)
        waves = np.ix_(np.fft.fftfreq(down), np.fft.rfftfreq(across))
        self._laplacian = sum(4 * np.sin(np.pi * k) ** 2 for k in waves)
        self._back, self.x = self._adjoint(problem.b), np.zeros(problem.shape)
        self._edges, self._dual = np.zeros((2, 2, *problem.shape))
        typical = self._spectrum.ravel()[1:].mean()
        self._fit(self._back, typical, 8)
        self._contrast = self.x.std()
        self.largest_weight = typical * self._contrast

    def _adjoint(self, b):
        return self._op.rmatvec(b).reshape(self._shape)

    def _fit(self, target, stiffness, steps):
        def normal(x):
            smoothing = stiffness * _differences_adjoint(_differences(x))
            return self._adjoint(self._op.matvec(x.ravel())) + smoothing

        divisors, direction, last = self._spectrum + stiffness * self._laplacian, 0, 1
        left = target - normal(self.x)
        for _ in range(steps):
            guess = scipy.fft.irfft2(scipy.fft.rfft2(left) / divisors, self._shape)
            power = np.vdot(left, guess)
            direction, last = guess + power / last * direction, power
            response = normal(direction)
            stride = power / np.vdot(direction, response)
            self.x, left = self.x + stride * direction, left - stride * response

    def __call__(self, weight, steps=60):
        threshold = 0.15 * self._contrast
        stiffness = weight / threshold
        for _ in range(steps):
            pull = stiffness * _differences_adjoint(self._edges - self._dual)
            self._fit(self._back + pull, stiffness, 3)
            moved = 1.6 * _differences(self.x) - 0.6 * self._edges + self._dual
            self._edges = moved * (1 - threshold / np.maximum(np.hypot(*moved), threshold))
            self._dual = moved - self._edges
        return self.x


def least_variation_error(problem):
    """The weight halves until the error, which a user would not know, has passed its least."""
    solve = TotalVariation(problem)
    errors = []
    for halvings in range(1, 22):
        errors.append(problem.error(solve(solve.largest_weight / 2**halvings)))
        if len(errors) > 3 and errors[-1] > 0.998 * errors[-2]:
            break
    best = solve.largest_weight / 2 ** (1 + np.argmin(errors))
    return min(*errors, *(problem.error(solve(f * best, 100)) for f in (0.7, 1, 1.4)))
