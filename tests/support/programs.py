"""Where the servers' programs are. Run as a script, it prints the folder for conda-forge's."""

import os
import shutil
from pathlib import Path

# Where `make servers` puts conda-forge's builds. PostgreSQL runs as another user than root, who must reach it.
CONDA = Path(os.environ.get("PYXAMS_SERVERS") or ("/opt/pyxams" if os.geteuid() == 0 else Path.home() / ".pyxams"))


def system(program):
    return shutil.which(program, path=f"{os.environ['PATH']}:/usr/sbin:/usr/libexec")


def conda(package, program):
    return shutil.which(program, path=CONDA / package / "bin")


def postgresql():
    """The folder of the system's server programs, else of conda-forge's, or None."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)
    found = [*debian, shutil.which("initdb"), conda("postgresql", "initdb")]
    folders = (Path(initdb).resolve().parent for initdb in found if initdb)
    return next((folder for folder in folders if (folder / "postgres").exists()), None)


if __name__ == "__main__":
    print(CONDA)
