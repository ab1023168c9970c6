"""Builds the C++ extension through CMakeLists.txt. The metadata is in pyproject.toml."""

import os
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent


class CMakeBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        target = Path(self.get_ext_fullpath(ext.name)).resolve()
        options = [
            "-DCMAKE_BUILD_TYPE=Release",
            f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={target.parent}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
        ]
        self.spawn(["cmake", "--fresh", "-S", str(ROOT), "-B", self.build_temp, *options])
        self.spawn(["cmake", "--build", self.build_temp, "--parallel", str(os.cpu_count() or 1)])


setup(ext_modules=[Extension("factory._core", sources=[])], cmdclass={"build_ext": CMakeBuild})
