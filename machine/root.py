"""A riscv64 root with the image's packages, made without Docker, and how to run Python in it."""

import hashlib
import re
import shutil
import subprocess
from pathlib import Path

PROJECT = Path(__file__).parents[1]
PACKAGES = PROJECT / "machine" / "packages.txt"
SUITE = "trixie"
DAPP_FOLDER = "opt/cartesi/dapp"
_BASE_PACKAGES = ("base-files", "libc-bin")  # Of those that every Debian image has.
_KEYRING = Path("/usr/share/keyrings/debian-archive-keyring.gpg")
_NEEDS = "apt-get install mmdebstrap qemu-user-static debian-archive-keyring"
# What `python -v` writes for each module that it loads from a file.
_LOADED = re.compile(r"^# (?:code object|extension module \S+ loaded) from '?(/[^'\n]+)", re.M)


class CheckFailed(Exception):
    """The message says what differs, or what is missing."""


def ensure_root(build: Path) -> Path:
    """The root for the present package list, which is built only if it is not there yet."""
    packages = [*_BASE_PACKAGES, *PACKAGES.read_text().split()]
    root = build / hashlib.sha256(" ".join([SUITE, *packages]).encode()).hexdigest()[:12]
    if root.is_dir():
        return root
    if not (shutil.which("mmdebstrap") and _KEYRING.exists()):
        raise CheckFailed(f"building the root takes a Debian system, and: {_NEEDS}")
    shutil.rmtree(build, ignore_errors=True)
    build.mkdir(parents=True)
    partial = build / "partial"
    command = [
        *("mmdebstrap", "--variant=extract", "--architectures=riscv64", f"--keyring={_KEYRING}"),
        f"--include={','.join(packages)}",
        *(SUITE, str(partial), f"deb {_mirror()} {SUITE} main"),
    ]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    if done.returncode:
        raise CheckFailed(f"mmdebstrap failed:\n{(done.stdout + done.stderr)[-2000:]}")
    # Unpacking runs no install script, so the links that those would make are made here.
    for name in ("blas", "lapack"):
        library = f"lib{name}.so.3"
        (partial / "usr/lib/riscv64-linux-gnu" / library).symlink_to(f"{name}/{library}")
    return partial.rename(root)


def _mirror() -> str:
    """Where this system gets Debian's packages."""
    query = ["apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian"]
    mirrors = subprocess.run(query, capture_output=True, text=True).stdout.split()
    if not mirrors:
        raise CheckFailed("apt knows no Debian archive; add one, and run apt-get update")
    return mirrors[0]


def install_dapp(root: Path) -> Path:
    """Copy the back-end to where the image has it, and return that folder."""
    folder = root / DAPP_FOLDER
    shutil.rmtree(folder, ignore_errors=True)
    source = PROJECT / "dapp" / "busproof"
    shutil.copytree(source, folder / "busproof", ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def qemu() -> Path:
    program = shutil.which("qemu-riscv64-static") or shutil.which("qemu-riscv64")
    if program is None:
        raise CheckFailed(f"qemu is not installed: {_NEEDS}")
    return Path(program).resolve()


def python_in(root: Path) -> list[str]:
    """Without this computer's library path, which the root's loader would follow."""
    unset = ("-U", "LD_LIBRARY_PATH", "-U", "LD_PRELOAD")
    return [str(qemu()), "-L", str(root), *unset, str(root / "usr/bin/python3")]


def files_used(import_log: str, pid: int) -> set[Path]:
    """The modules that a running `python -v` has loaded, and the files that it has mapped.

    Where the root lacks a file, qemu quietly opens this computer's. The root's Python is started
    by its full path, so whatever it takes from the root has a name that begins with the root's.
    """
    mapped = re.findall(r"^(?:\S+ +){5}(/.+)$", Path(f"/proc/{pid}/maps").read_text(), re.M)
    return {Path(name).resolve() for name in (*_LOADED.findall(import_log), *mapped)} - {qemu()}
