"""Stand-ins for a site's programs, run by the name of a link. They keep real files below $SITE.

An offline file is a stub of zeros with its size and mtime, and its bytes are in `$SITE/tape`.
Each run is noted in `$SITE/log`. A file `$SITE/fault.NAME` is a script that runs in the place of NAME.
"""

import json
import os
import sys
import time

out = sys.stdout.buffer


def _site(*parts):
    return os.path.join(os.environ["SITE"], *parts)


def _read(path):
    with open(path, "rb") as file:
        return file.read()


def _write(path, data, mode="wb"):
    with open(path, mode) as file:
        file.write(data)


def note(*words):
    _write(_site("log"), json.dumps(words).encode() + b"\n", "ab")


def vault(path):
    s = os.stat(path)
    return _site("tape", f"{s.st_ino}-{s.st_size}-{s.st_mtime_ns}")


def state(path):
    try:
        return json.loads(_read(vault(path) + ".json"))
    except FileNotFoundError:
        return {"online": True}


def _set(path, data, **changes):
    before, fields = os.stat(path), state(path) | changes
    _write(path, data, "r+b")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    _write(vault(path) + ".new", json.dumps(fields).encode())
    os.rename(vault(path) + ".new", vault(path) + ".json")


def archive(path, volume, position):
    _write(vault(path), _read(path))
    _set(path, b"", volume=volume, position=position)


def release(paths):
    for path in paths:
        _set(path, bytes(os.path.getsize(path)), online=False)


def recall(paths):
    note("recalled", [[state(path)["volume"], state(path)["position"]] for path in paths])
    for path in paths:
        _set(path, _read(vault(path)), online=True)


def _given():
    return sys.stdin.buffer.read().split(b"\0")[:-1]


def locate():
    for path in _given():
        print(json.dumps(state(path)))


def lfs(verb, *paths):
    for path in paths if verb == b"hsm_state" else ():
        if os.path.exists(asked := vault(path) + ".asked"):  # a restore takes until somebody looks again
            os.unlink(asked)
            released = True
            recall([path])
        else:
            released = not state(path)["online"]
        flags = b"(0x0000000d) released exists archived" if released else b"(0x00000009) exists archived"
        out.write(
            b"%s: %s\n" % (path, flags + b", archive_id:1" if "volume" in state(path) else b"(0x00000000)")
        )
    for path in paths if verb == b"hsm_restore" else ():
        _write(vault(path) + ".asked", b"")
    release(paths if verb == b"hsm_release" else ())


def _filelist(words):
    (name,) = (word.partition(b"=")[2] for word in words if word.startswith(b"-filelist="))
    return [line[1:-1] for line in _read(name).splitlines()]


def dsmls(*words):
    out.write(b"IBM Spectrum Protect\n\n    ActS    ResS    ResB   FSt    FName\n")
    for path in _filelist(words):
        letter = b"m" if not state(path)["online"] else b"p" if "volume" in state(path) else b"r"
        folder, name = os.path.split(path)
        out.write(b"%s:\n%8d %8d %8d   %s      %s\n" % (folder, os.path.getsize(path), 0, 0, letter, name))


def dsmrecall(*words):
    if b"-preview" not in words:
        return recall(_filelist(words))
    os.mkdir(folder := _site(f"preview{os.getpid()}"))
    for path in sorted(_filelist(words), key=lambda path: state(path)["position"]):
        _write(f"{folder}/filelist.ordered.tape.{state(path)['volume']}", b"1 2 3 %s\n" % path, "ab")
    lists = "".join(f"1 1 {folder}/{name}\n" for name in os.listdir(folder))
    _write(f"{folder}/filelist.ordered.collection", lists.encode())
    return print(f"The collection file is {folder}/filelist.ordered.collection.")


def _far(path):
    return os.fsencode(_site("far")) + path


def _files_below(path):
    return [
        os.path.join(top, name)[len(_far(b"")) :] for top, _, names in os.walk(_far(path)) for name in names
    ]


def _hsi_ls(path, to):
    if os.path.isdir(_far(path)):
        return to.write(b"DIRECTORY\t%s\n" % path)
    s, at = os.stat(_far(path)), state(_far(path))
    place = f"{at['position']}+0\t{at['volume']}" if "volume" in at else "0\t"
    when = time.strftime("%m/%d/%Y\t%H:%M:%S", time.gmtime(s.st_mtime))
    return to.write(b"FILE\t%s\t%d\t%d\t%s\t1\t0\t1\t%s\t%s\n" % (
        path, s.st_size, s.st_size, place.encode(), when.encode(), when.encode()
    ))  # fmt: skip


def hsi(*words):
    to, code, staged = out if b"-P" in words else sys.stderr.buffer, 0, []
    script = _read(words[-1][3:]) if words[-1].startswith(b"in ") else words[-1]
    for verb, *rest in filter(None, map(bytes.split, script.replace(b";", b"\n").splitlines())):
        path = _far(rest[-1])
        try:
            if verb == b"ls":
                for each in _files_below(rest[-1]) if b"-R" in rest else rest[-1:]:
                    _hsi_ls(each, to)
            elif verb == b"get":
                data = _read(path if state(path)["online"] else vault(path))
                out.write(data) if rest[0] == b"-" else _write(rest[0], data)
            elif verb == b"put":
                _write(path, sys.stdin.buffer.read() if rest[0] == b"-" else _read(rest[0]))
            elif verb == b"mkdir":
                os.makedirs(path, exist_ok=True)
            elif verb == b"mv":
                os.rename(_far(rest[0]), path)
            elif verb == b"stage":
                staged += [path] if "volume" in state(path) else []
            elif verb == b"purge":
                release([path] if "volume" in state(path) else [])
            else:
                {b"rm": os.unlink}[verb](path)
        except (FileNotFoundError, NotADirectoryError):
            to.write(b"*** %s: No such file or directory [-2: HPSS_ENOENT]\n    %s\n" % (verb, rest[-1]))
            code = 64
    if staged:
        recall(staged)
    return code


def _replicas(path):
    s = os.stat(_far(path))
    when = time.strftime("%Y-%m-%d.%H:%M", time.gmtime(s.st_mtime)).encode()
    for number, status in enumerate((b"X", b"&")):
        line = b"  keeper %d disk;one %12d %s %s %s\n"
        out.write(line % (number, s.st_size * number, when, status, os.path.basename(path)))


def _collection(path, deep):
    out.write(path + b":\n")
    inside = [path + b"/" + name for name in os.listdir(_far(path))]
    for each in sorted(inside, key=lambda each: os.path.isdir(_far(each))):
        if not os.path.isdir(_far(each)):
            _replicas(each)
            continue
        out.write(b"  C- %s\n" % each)
        if deep:
            _collection(each, deep)


def ils(*words):
    code = 0
    for path in (word for word in words if word.startswith(b"/")):
        if os.path.isdir(_far(path)):
            _collection(path, b"-r" in words)
        elif os.path.exists(_far(path)):
            _replicas(path)
        else:
            sys.stderr.buffer.write(
                b"ERROR: lsUtil: srcPath %s does not exist or user lacks access permission\n" % path
            )
            code = 4
    return code


def iget(*words):
    for path in words[:-1]:
        data = _read(_far(path))
        out.write(data) if words[-1] == b"-" else _write(
            os.path.join(words[-1], os.path.basename(path)), data
        )


def iput(*words):
    for path in words[:-1]:
        _write(_far(os.path.join(words[-1], os.path.basename(path))), _read(path), "xb")


def imkdir(_, *paths):
    for path in paths:
        os.makedirs(_far(path), exist_ok=True)


def irm(_, *paths):
    for path in paths:
        os.unlink(_far(path))


PROGRAMS = {
    **{each.__name__: each for each in (locate, lfs, dsmls, dsmrecall, hsi, ils, iget, iput, imkdir, irm)},
    "recall": lambda: recall(_given()),
    "release": lambda: release(_given()),
    "dsmmigrate": lambda *words: release(_filelist(words)),
    "istream": lambda _, path: _write(_far(path), sys.stdin.buffer.read()),
    "imv": lambda old, new: os.rename(_far(old), _far(new)),
}


def main():
    note(name := os.path.basename(sys.argv[0]))
    if os.path.exists(fault := _site(f"fault.{name}")):
        os.execv("/bin/sh", ["sh", fault])
    sys.exit(PROGRAMS[name](*map(os.fsencode, sys.argv[1:])))
