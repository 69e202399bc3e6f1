"""What kind of disk a directory is on."""

import os
from contextlib import suppress
from pathlib import Path

_BLOCK_DEVICES = Path("/sys/dev/block")
_DRIVE_MAKERS = {"ATA", "HGST", "HITACHI", "SEAGATE", "TOSHIBA", "WD", "WDC"}
"""Virtual disks and the volumes of RAID controllers also claim to rotate, under other names."""


def on_one_spindle(directory: str) -> bool:
    """Whether it lies on a single spinning disk, which a second reader makes slower. In doubt, no."""
    with suppress(OSError):
        number = os.stat(directory).st_dev
        return _spins(_BLOCK_DEVICES / f"{os.major(number)}:{os.minor(number)}")
    return False


def _spins(device: Path) -> bool:
    device = device.resolve()
    if (device / "partition").exists():
        return _spins(device.parent)
    if below := list(device.glob("slaves/*")):  # LVM, encryption or an array
        return len(below) == 1 and _spins(below[0])
    rotates, maker = ((device / name).read_text().strip() for name in ("queue/rotational", "device/vendor"))
    return rotates == "1" and maker.upper() in _DRIVE_MAKERS
