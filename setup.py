"""The folders stand at the top of the repository but install as one package: a top-level `datasets` would overwrite
Hugging Face's. setuptools cannot find packages through such a mapping by itself."""

from setuptools import find_packages, setup

FOLDERS = {"bixel": "client"} | {
    f"bixel.{name}": name for name in ("datasets", "pipeline", "schedulers", "solvers", "workers")
}

setup(
    package_dir=FOLDERS,
    packages=[*FOLDERS, *(f"{top}.{below}" for top, folder in FOLDERS.items() for below in find_packages(folder))],
)
