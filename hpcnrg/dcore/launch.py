"""Starting DCore. It needs NumPy 1, and so has a Python of its own, which runs `plugin.py`."""

import shutil
import subprocess
import sys
from pathlib import Path

from hpcnrg.errors import HpcnrgError, InputError


def _python_of_dcore() -> str:
    if not (script := shutil.which("dcore")):
        raise InputError("`dcore` is not on the PATH. Add its folder, or name its Python with --python.")
    beside = Path(script).resolve().with_name("python")
    first_line = Path(script).read_bytes().partition(b"\n")[0].decode(errors="replace").removeprefix("#!").strip()
    if Path(first_line).name.startswith("python") and Path(first_line).is_file():
        return first_line
    if not beside.is_file():
        raise InputError(f"cannot tell which Python runs {script}. Name it with --python.")
    return str(beside)


def launch(ini: Path, ranks: int, python: str | None, real_axis: bool) -> None:
    if not ini.is_file():
        raise InputError(f"{ini} does not exist. Name DCore's input file.")
    plugin, python = Path(__file__).with_name("plugin.py"), python or _python_of_dcore()
    if not shutil.which(python):
        raise InputError(f"--python {python} is no program. Name the Python that has DCore.")
    task = "real-axis" if real_axis else "loop"
    if code := subprocess.run([python, plugin, task, ini, str(ranks), sys.executable], check=False).returncode:
        raise HpcnrgError(f"DCore ended with the exit code {code}. The lines above say why.")
