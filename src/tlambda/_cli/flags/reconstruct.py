"""The flags of `tlambda reconstruct`."""

import argparse

from tlambda._cli.flags.inputs import FILES, add_measurements, file_name
from tlambda._cli.flags.shared import EXIT_CODES, add_shared

SUMMARY = "estimate an image or a spectrum that is only roughly sparse, from noisy measurements"
_EXAMPLES = """\
examples:
  tlambda reconstruct --mask scan.mat:mask --data scan.mat:data --centered --centered-signal \\
      --basis haar --out image.npz --plot image.png
  tlambda reconstruct --mask mask.npy --data coils.npy --maps maps.npy --centered \\
      --centered-signal --basis haar --out image.h5
  tlambda reconstruct --data kspace.cfl --maps maps.cfl --centered --centered-signal \\
      --norm ortho --basis haar --out image.cfl
  tlambda reconstruct --points spokes.npy --shape 256x256 --data samples.npy --basis haar \\
      --out image.npz
  tlambda reconstruct --indices nuslist --shape 512 --data rows.npy --inverse --out spectra.npz

A batch is saved as it goes; after any interruption the same command resumes it.

"""
EPILOG = _EXAMPLES + FILES + EXIT_CODES


def add_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add_measurements(command)
    add(
        "--basis",
        default="none",
        metavar="NAME",
        help="haar for images, or another wavelet such as db4; none (the default) for spectra",
    )
    add("--levels", type=int, help="how many scales of details the wavelet has")
    add(
        "--channels",
        action="store_true",
        help="each problem has several channels of data, whose signals share one support",
    )
    add(
        "--maps",
        type=file_name,
        metavar="FILE",
        help="a sensitivity map for each channel: the channels are then views of one signal",
    )
    add("--weight", type=float, help="how hard to shrink (default: it follows the noise)")
    add("--max-iter", type=int, metavar="N", help="the most steps")
    add("--keep-samples", action="store_true", help="put the measurements back at the end")
    add_shared(command)
