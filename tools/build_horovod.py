"""Build Horovod into this environment, against the TensorFlow that is installed in it.

Horovod's last release predates today's TensorFlow wheels. They keep two libraries' headers in new
places, and no longer ship an XLA header that Horovod includes but does not need here. Variables
such as HOROVOD_WITH_MPI=1 or HOROVOD_GPU_OPERATIONS=NCCL are passed on; the default is Gloo alone.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
from importlib.util import find_spec
from pathlib import Path

VERSION = "0.28.1"


def pip(*arguments: str, **options: object) -> None:
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "--quiet", *arguments], check=True, **options
    )


def works() -> bool:
    probe = [sys.executable, "-c", "import horovod.tensorflow"]
    return subprocess.run(probe, capture_output=True).returncode == 0


def main() -> None:
    tensorflow = find_spec("tensorflow")
    if not tensorflow:
        sys.exit("Install TensorFlow first: pip install '.[train]'")
    if works():
        return
    print("Building Horovod; this takes a few minutes.", flush=True)
    pip("cmake", "setuptools", "wheel", "cloudpickle", "psutil", "pyyaml", "packaging")
    external = Path(tensorflow.origin).parent / "include/external"
    with tempfile.TemporaryDirectory() as stubs:
        stub = Path(stubs, "tensorflow/compiler/xla/client/xla_builder.h")
        stub.parent.mkdir(parents=True)
        stub.touch()
        includes = [external / "highwayhash", external / "farmhash_archive/src", stubs]
        # Horovod's own flags come after CXXFLAGS, and its debugging symbols take long to make.
        launcher = Path(stubs, "launcher")
        launcher.write_text(f'#!/bin/sh\nexec "$@" -g0 {os.environ.get("CXXFLAGS", "")}\n')
        launcher.chmod(0o755)
        environment = {
            "CMAKE_CXX_COMPILER_LAUNCHER": str(launcher),
            "HOROVOD_WITH_TENSORFLOW": "1",
            "HOROVOD_WITHOUT_PYTORCH": "1",
            "HOROVOD_WITHOUT_MXNET": "1",
            "HOROVOD_WITH_GLOO": "1",
            "CMAKE_POLICY_VERSION_MINIMUM": "3.5",
            "MAKEFLAGS": f"-j{os.cpu_count()}",
            **({} if "HOROVOD_WITH_MPI" in os.environ else {"HOROVOD_WITHOUT_MPI": "1"}),
            **os.environ,
            "PATH": sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"],
            "CXXFLAGS": " ".join(f"-I{path}" for path in includes),
        }
        # A cached wheel may have been built for another TensorFlow.
        flags = "--no-build-isolation", "--no-cache-dir", "--force-reinstall", "--no-deps"
        pip(*flags, f"horovod=={VERSION}", env=environment)
    if not works():
        sys.exit("Horovod was built, but `import horovod.tensorflow` fails. Run that to see why.")


if __name__ == "__main__":
    main()
