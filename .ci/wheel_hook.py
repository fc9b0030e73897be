"""Adds the kernels that build_wheel.py has gathered, and tags the wheel for this platform."""

import os
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class ShipKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if folder := os.environ.get("TLAMBDA_SHIPPED_KERNELS"):
            build_data["force_include"][folder] = "tlambda/_compiling/shipped"
            build_data.update(pure_python=False, infer_tag=True)
