"""A measured bead from pyotf's repository: five planes to fit, and twenty to predict."""

import numpy as np
import scipy.fft
import tifffile

import tlambda as tl
from bench.measured import relative_error

FILE = "pyotf/psf_wl520nm_z300nm_x130nm_na0.85_n1.0.tif"
OPTICS = {"wl": 520, "na": 0.85, "ni": 1.0, "res": 130, "zres": 300}  # in pyotf's terms, and nm
FITTED, IN_FOCUS = [2, 7, 12, 17, 22], 12


class Bead:
    def __init__(self, folder):
        counts = tifffile.imread(folder / FILE)[:, 64:192, 64:192].astype(float)
        self.intensities = np.maximum(counts - 1.1 * np.median(counts), 0)
        self.magnitudes = np.fft.ifftshift(np.sqrt(self.intensities), (1, 2))
        across = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, OPTICS["res"])] * 2))
        along = np.sqrt(np.maximum((OPTICS["ni"] / OPTICS["wl"]) ** 2 - across**2, 0))
        depths = OPTICS["zres"] * (np.arange(len(counts)) - IN_FOCUS)
        self.pupil = across <= OPTICS["na"] / OPTICS["wl"]
        self.defocus = np.exp(2j * np.pi * np.multiply.outer(depths, along))

    def error(self, pupil):
        """On the withheld planes, after the best scaling."""
        masks, right = (np.delete(stack, FITTED, 0) for stack in (self.defocus, self.magnitudes))
        found = abs(np.fft.ifft2(masks * pupil))
        return relative_error(found * np.vdot(found, right) / np.vdot(found, found), right)

    def retrieve(self, **options):
        planes = tl.MaskedFourier(self.defocus[FITTED], inverse=True)
        measured = tl.Magnitude(self.magnitudes[FITTED], op=planes)
        return tl.retrieve_phase(measured, tl.Support(self.pupil), x0=self.pupil, **options)

    def by_scipy(self, steps, dtype=np.complex128):
        """Alternating projections, with no more passes than NumPy needs."""
        masks, pupil = self.defocus[FITTED].astype(dtype), self.pupil.astype(dtype)
        sizes = self.magnitudes[FITTED].astype(pupil.real.dtype)
        back = masks.conj() * self.pupil / len(masks)
        for _ in range(steps):
            fields = scipy.fft.ifft2(masks * pupil, overwrite_x=True)
            fields *= sizes / np.maximum(abs(fields), 1e-30)
            spectra = scipy.fft.fft2(fields, overwrite_x=True)
            spectra *= back
            pupil = spectra.sum(axis=0)
        return pupil

    def by_pyotf(self, steps):
        from pyotf.phaseretrieval import retrieve_phase

        optics = OPTICS | {"zrange": OPTICS["zres"] * (np.array(FITTED) - IN_FOCUS)}
        found = retrieve_phase(self.intensities[FITTED], optics, steps, pupil_tol=0, mse_tol=0)
        return np.fft.ifftshift(found.mag * np.exp(1j * found.phase))
