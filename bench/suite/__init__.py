"""What asv runs. It imports every module here, so each must import on every commit."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parents[2]))  # asv makes only this folder importable.
