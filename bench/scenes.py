"""Generated compressible problems, and pictures that scikit-image ships."""

import numpy as np
import skimage

import tlambda as tl


def noisy(rng, b, share):
    noise = rng.normal(size=b.shape) + (1j * rng.normal(size=b.shape) if b.dtype.kind == "c" else 0)
    return b + share * np.linalg.norm(b) / np.linalg.norm(noise) * noise


def variable_density(rng, shape, share):
    """An uncentred mask that favours low frequencies."""
    radius = np.sqrt(sum(k**2 for k in np.ix_(*map(np.fft.fftfreq, shape))))
    turns = rng.exponential(size=shape) * (0.01 + radius) ** 2
    return turns <= np.quantile(turns, share)


def ellipsoids(shape):
    """Nested and shaded, so neither flat nor sparse."""
    axes = np.ix_(*(np.linspace(-1, 1, n) for n in shape))
    x = np.zeros(shape)
    for centre, radius, value in ((0, 0.9, 1), (0, 0.8, -0.6), (0.25, 0.3, 0.4), (-0.3, 0.1, 0.3)):
        x += value * (sum((t - centre) ** 2 for t in axes) < radius**2) * np.cos(axes[0] + axes[1])
    return x


def picture(name, size):
    image = getattr(skimage.data, name)()
    side = min(image.shape[:2])
    return skimage.transform.resize(image[:side, :side], (size, size))


def varied(rng, size=96):
    """By name: the operator, the signal, its exact measurements, and `reconstruct`'s options."""
    haar, problems = {"basis": tl.Wavelet()}, {}

    def add(name, mask, x, views, **options):
        b = np.fft.fftn(views, axes=range(-mask.ndim, 0))[..., mask]
        problems[name] = tl.PartialFourier(mask), x, b, options

    for name, share in (("page", 0.5), ("brick", 0.3), ("microaneurysms", 0.15)):
        x = picture(name, size)
        add(
            f"{name}, {share:.0%} of the spectrum",
            variable_density(rng, x.shape, share),
            x,
            x,
            **haar,
        )
    x = np.moveaxis(picture("chelsea", size), -1, 0)
    add("cat in 3 colours, 25%", variable_density(rng, x.shape[1:], 0.25), x, x, **haar)
    rows, columns = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    places = np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None]
    maps = np.exp(-(abs(rows + 1j * columns - places) ** 2) + 1j * rows * places.real)
    x = picture("text", size)
    add("text, 6 coils, 15%", variable_density(rng, x.shape, 0.15), x, maps * x, maps=maps, **haar)
    x = ellipsoids((32, 32, 32))
    add("ellipsoids in 32³, 12%", variable_density(rng, x.shape, 0.12), x, x, **haar)
    times = np.arange(512)
    lines = np.exp(np.outer(times, 2j * np.pi * rng.random(8) - 1 / 150)) @ 0.6 ** np.arange(8)
    x = np.fft.ifft(lines)
    add("8 Lorentzian lines, 25%", rng.random(512) < 0.77 * np.exp(-times / 175), x, x)
    matrix, x = rng.normal(size=(150, 500)), rng.permutation(np.arange(1, 501) ** -1.5)
    problems["power law, Gaussian 150×500"] = tl.Matrix(matrix), x, matrix @ x, {}
    return problems
