"""`make vm-test`: follow docs/deploy.md under real systemd, in a Debian 12 virtual machine.

It needs root, git, mmdebstrap and qemu-system-x86, and neither KVM nor a network in the guest.
It takes about half an hour, and keeps its downloads in ~/.cache/vvcd-vm, or in VVCD_VM_CACHE.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("VVCD_VM_CACHE", Path.home() / ".cache" / "vvcd-vm"))
RELEASE = "8c9f5c8"  # the guest upgrades from this
LONGEST_S = 3 * 3600
GUEST_UNIT = """
[Unit]
After=multi-user.target
[Service]
ExecStart=/usr/bin/python3 -u /root/new/tests/vm/guest.py
StandardOutput=tty
TTYPath=/dev/ttyS0
"""


def run(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, **options)


def debian():
    """A small system. It lacks python3-venv, but can install it from its cache."""
    tree = CACHE / "debian"
    if not tree.exists():
        shutil.rmtree(draft := CACHE / "draft", ignore_errors=True)
        run(
            "mmdebstrap",
            "--variant=apt",
            "--include=systemd-sysv,dbus,udev,linux-image-cloud-amd64,python3,passwd",
            "--skip=cleanup/apt",
            '--customize-hook=chroot "$1" apt-get clean',
            '--customize-hook=chroot "$1" apt-get install -y --download-only python3-venv',
            "bookworm",
            draft,
        )
        draft.rename(tree)
    return tree


def add_checkouts(home):
    """The working tree as it is now, and the release."""
    (home / "old").mkdir()
    archive = run("git", "archive", RELEASE, cwd=ROOT, capture_output=True).stdout
    run("tar", "-x", "-C", home / "old", input=archive)
    listing = ("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard")
    for name in run(*listing, cwd=ROOT, capture_output=True, text=True).stdout.split("\0"):
        if (ROOT / name).is_file():
            (home / "new" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, home / "new" / name)


def add_wheels(tree):
    """In place of a package index. Compiling them all would take an emulator very long."""
    wheels = CACHE / "wheels"
    platforms = [f"--platform=manylinux{tag}_x86_64" for tag in ("2014", "_2_27", "_2_28", "_2_34")]
    download = ("download", "-q", "--only-binary=:all:", "--python-version=3.11", *platforms)
    run(
        sys.executable, "-m", "pip", *download, "-d", wheels, "pip", "setuptools", tree / "root/new"
    )
    shutil.copytree(wheels, tree / "wheels")
    (tree / "etc/pip.conf").write_text(
        "[global]\nno-index = true\nfind-links = /wheels\n[install]\ncompile = false\n"
    )


def preinstall_release(tree):
    """This saves the guest minutes, as it then has only vvcd itself to install again."""
    script = """
    python3 -m venv --without-pip /opt/vvcd
    /opt/vvcd/bin/python "$(ls /wheels/pip-*.whl | tail -1)/pip" install -q --compile pip /root/old
    mv /opt/vvcd /root/released
    """
    run(shutil.which("chroot"), tree, "sh", "-ec", script, env={"PATH": "/usr/bin"})


def build_image(work):
    tree, image = work / "tree", work / "disk.img"
    run("cp", "-a", debian(), tree)
    add_checkouts(tree / "root")
    add_wheels(tree)
    preinstall_release(tree)
    (tree / "etc/fstab").write_text("/dev/vda / ext4 defaults 0 0\n")
    (tree / "etc/systemd/system/guest.service").write_text(GUEST_UNIT)
    run("mkfs.ext4", "-q", "-d", tree, image, "4G")
    return image


def boot(image):
    """Show the guest's console until it powers off. True if it said that all went well."""
    (kernel,), (initrd,) = (debian().glob(f"boot/{name}-*") for name in ("vmlinuz", "initrd.img"))
    options = "root=/dev/vda rw console=ttyS0 quiet mitigations=off systemd.wants=guest.service"
    command = [
        *("timeout", "--foreground", LONGEST_S, "nice", "-n", 15, "qemu-system-x86_64"),
        *("-cpu", "Nehalem", "-smp", 1, "-m", 2048, "-nic", "none", "-display", "none"),
        *("-serial", "stdio", "-serial", "null", "-kernel", kernel, "-initrd", initrd),
        *("-drive", f"file={image},format=raw,if=virtio,cache=unsafe"),
        *(
            "-append",
            f"{options} systemd.mask=serial-getty@ttyS0.service systemd.mask=timers.target",
        ),
    ]
    passed = False
    with subprocess.Popen(
        list(map(str, command)), stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, errors="replace"
    ) as qemu:
        for line in qemu.stdout:
            print(line, end="", flush=True)
            passed |= line.strip() == "Every step passed."
    return passed


def main():
    if os.geteuid() or not all(map(shutil.which, ("git", "mmdebstrap", "qemu-system-x86_64"))):
        sys.exit("Run this as root, after `apt-get install git mmdebstrap qemu-system-x86`.")
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=CACHE) as work:
        sys.exit(0 if boot(build_image(Path(work))) else 1)


main()
