"""Ships run/ as hpcnrg/examples, which pyproject.toml cannot say without listing every package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["hpcnrg*"]), "hpcnrg.examples"],
    package_dir={"hpcnrg": "hpcnrg", "hpcnrg.examples": "run"},
    package_data={"hpcnrg": ["py.typed"], "hpcnrg.examples": ["[0-9][0-9]_*"]},
)
