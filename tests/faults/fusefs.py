"""A file system for tests: `fusefs.py BACKING MOUNT`. It folds case, and cannot read files named `eio*`."""

import errno
import os
import sys

import mfusepy


class Folding(mfusepy.Operations):
    use_ns = True

    def __init__(self, root):
        self.root = root

    def _real(self, path):
        return self.root + path.lower()

    def getattr(self, path, fh=None):
        s = os.lstat(self._real(path))
        times = {f"st_{each}time": getattr(s, f"st_{each}time_ns") for each in "amc"}
        return {
            "st_mode": s.st_mode,
            "st_size": s.st_size,
            "st_nlink": s.st_nlink,
            "st_ino": s.st_ino,
            **times,
        }

    def statfs(self, path):
        s = os.statvfs(self.root)
        return {name: getattr(s, name) for name in ("f_bavail", "f_bfree", "f_blocks", "f_bsize", "f_frsize")}

    def readdir(self, path, fh):
        return [(name, self.getattr(f"{path}/{name}"), 0) for name in os.listdir(self._real(path))]

    def open(self, path, flags):
        return os.open(self._real(path), flags & ~os.O_DIRECT)

    def create(self, path, mode, flags=None):
        return os.open(self._real(path), os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)

    def read(self, path, size, offset, fh):
        if os.path.basename(path).startswith("eio"):
            raise OSError(errno.EIO, "")
        return os.pread(fh, size, offset)

    def write(self, path, data, offset, fh):
        return os.pwrite(fh, data, offset)

    def release(self, path, fh):
        return os.close(fh) or 0

    def mkdir(self, path, mode):
        return os.mkdir(self._real(path), mode) or 0

    def rmdir(self, path):
        return os.rmdir(self._real(path)) or 0

    def unlink(self, path):
        return os.unlink(self._real(path)) or 0

    def rename(self, old, new):
        return os.rename(self._real(old), self._real(new)) or 0

    def chmod(self, path, mode):
        return os.chmod(self._real(path), mode) or 0

    def utimens(self, path, times=None):
        return os.utime(self._real(path), ns=times) or 0


if __name__ == "__main__":
    mfusepy.FUSE(
        Folding(sys.argv[1]), sys.argv[2], foreground=True, use_ino=True, attr_timeout=0, entry_timeout=0
    )
