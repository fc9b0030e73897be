"""The formulas in plain NumPy. Nothing here uses the package."""

import numpy as np

DTYPES = [np.float64, np.float32, np.complex128, np.complex64]


def random(rng, shape, dtype=np.float64):
    x = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        x = x + 1j * rng.standard_normal(shape)
    return np.asarray(x).astype(dtype)


def tolerance(dtype):
    return 2e-4 if np.dtype(dtype).char in "fF" else 1e-11


def assert_close(actual, expected, tolerance=1e-11):
    assert np.shape(actual) == np.shape(expected)
    scale = np.abs(expected).max(initial=0) or 1
    difference = np.abs(np.asarray(actual, complex) - expected).max(initial=0)
    assert difference <= tolerance * scale, f"off by {difference / scale:.2e}"


def top_s(x, s, real=False, nonneg=False):
    kept = np.maximum(x.real, 0) if nonneg else x.real if real else x
    best = np.argsort(-np.abs(kept.astype(complex)), axis=None, kind="stable")[:s]
    out = np.zeros_like(x, order="C")
    out.flat[best] = kept.flat[best]
    return out


def write_at_least(x, out, least):
    for i in range(x.size):
        out[i] = max(x[i], least)


def opposite(array):
    return array[np.ix_(*(-np.arange(n) % n for n in array.shape))]


def measure(x, mask, norm="backward", centered=False):
    spectrum = np.fft.fftn(x, norm=norm)
    return (np.fft.fftshift(spectrum) if centered else spectrum)[mask]


def fourier_projector(mask, b, real=False, norm="backward", centered=False):
    data, count = np.zeros(mask.shape, complex), mask.astype(float)
    data[mask] = b
    if centered:
        data, count = np.fft.ifftshift(data), np.fft.ifftshift(count)
    if real:
        data, count = data + opposite(data).conj(), count + opposite(count)

    def project(x):
        spectrum = np.where(count > 0, data / np.maximum(count, 1), np.fft.fftn(x, norm=norm))
        y = np.fft.ifftn(spectrum, norm=norm)
        return y.real if real else y

    return project


def matrix_projector(matrix, b):
    matrix = matrix.astype(np.promote_types(matrix.dtype, float))
    inverse = np.linalg.pinv(matrix, rtol=1e-12)
    return lambda x: x - inverse @ (matrix @ x - b)


def magnitude_projector(magnitudes, known, real=False, norm="backward", centered=False):
    total, count = np.where(known, magnitudes, 0).astype(float), known.astype(float)
    if centered:
        total, count = np.fft.ifftshift(total), np.fft.ifftshift(count)
    if real:
        total, count = total + opposite(total), count + opposite(count)

    def project(x):
        spectrum = np.fft.fftn(x.real if real else x, norm=norm)
        imposed = total / np.maximum(count, 1) * np.exp(1j * np.angle(spectrum))
        y = np.fft.ifftn(np.where(count > 0, imposed, spectrum), norm=norm)
        return y.real if real else y

    return project


def step(name, p, outer, inner, x):
    """x⁺ and a for the named method with parameter p."""
    y = inner(x)
    if name == "TLambda":
        a = outer((1 + p) * y - p * x)
        return a - p * (y - x), a
    if name == "HIO":
        a = outer(((1 + p) * y - x) / p)
        return x + p * (a - y), a
    if name == "GAP":
        relaxed = (1 - p) * x + p * y
        a = outer(relaxed)
        return (1 - p) * relaxed + p * a, a
    a = outer(2 * y - x)
    return {"RAAR": p * a + (1 - 2 * p) * y + p * x, "RRR": x + p * (a - y)}[name], a


def order_recursive_omp(matrix, b, s):
    """The residual norm after s times adding the column that lowers it most."""
    lengths = np.linalg.norm(matrix, axis=0)
    rest = matrix.astype(np.result_type(matrix, b, float)) / np.where(lengths > 0, lengths, 1)
    residual = b.astype(rest.dtype)
    for _ in range(s):
        lengths = np.linalg.norm(rest, axis=0)
        gains = np.abs(rest.conj().T @ residual) / np.where(lengths > 1e-6, lengths, np.inf)
        if not gains.any():
            break
        direction = rest[:, gains.argmax()] / lengths[gains.argmax()]
        residual = residual - direction * np.vdot(direction, residual)
        rest = rest - np.outer(direction, direction.conj() @ rest)
    return np.linalg.norm(residual)
