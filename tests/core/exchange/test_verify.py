import base64
import codecs
import hashlib
import io
import os
import shutil
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest

from archops.core import Refused, verify
from archops.core.exchange import text
from archops.core.exchange import verify as verifying
from archops.core.exchange.reading import Manifest
from archops.storage.local import syscalls
from tests.stores import QuickStore
from tests.world import rot, write_tree

TREE = {"a.txt": b"alpha", "d/two words, (1) = x.txt": b"bravo", "d/Ärger é.txt": b"charlie"}
RCLONE = str(Path(sys.executable).with_name("rclone"))


@pytest.fixture(autouse=True)
def _no_pool(monkeypatch):
    monkeypatch.setattr(verifying, "LocalStore", QuickStore)


@pytest.fixture
def tree(tmp_path):
    return write_tree(tmp_path / "tree", TREE)


async def check(tree, content):
    (path := tree.with_name("list")).write_bytes(content.encode() if isinstance(content, str) else content)
    return await verify(tree, path)


def tally(result):
    return result.ok, result.corrupt, result.missing, result.extra, result.exit_code


def hexed(algorithm, data):
    return hashlib.new(algorithm, data).hexdigest()


def lines(shape, algorithm="sha256", files=TREE):
    """One line for each file. The fields are its digest, path, Windows path and size."""
    return "".join(
        shape.format(
            h=(h := hexed(algorithm, data)), H=h.upper(), p=path, w=path.replace("/", "\\"), n=len(data)
        )
        + "\n"
        for path, data in files.items()
    )


async def passes_and_finds_a_flipped_bit(tree, content, count=3):
    assert tally(await check(tree, content)) == (count, 0, 0, 0, 0)
    rot(tree / "a.txt")
    result = await check(tree, content)
    assert (tally(result), result.problems[0].path) == ((count - 1, 1, 0, 0, 1), b"a.txt")
    return result


EVERY = "find . -type f -exec {} {{}} +".format
TOOLS = [
    *map(EVERY, ("sha256sum", "sha256sum -b", "sha256sum --tag", "sha256sum -z", "md5sum", "sha1sum", "sha512sum")),
    *map(EVERY, ("b2sum", "b2sum --tag", "openssl dgst -sha256", "openssl dgst -r -md5", "openssl dgst -blake2s256")),
    'find "$PWD" -type f -exec sha224sum {} +',
    "hashdeep -r .", "hashdeep -rl -c sha1,tiger .", "md5deep -rl .", "sha256deep -rz .",
    "rhash --sha256 -r .", "rhash --bsd --md5 --sha1 -r .", "rhash --md5 --sha1 -r .",
    "rhash --blake2b --uppercase -r .",
    f"{RCLONE} -q --config '' sha1sum .", f"{RCLONE} -q --config '' hashsum sha256 .",
]  # fmt: skip


@pytest.mark.parametrize("command", TOOLS, ids=[each.replace(RCLONE, "rclone") for each in TOOLS])
async def test_a_real_tools_manifest_verifies_and_finds_a_flipped_bit(tree, command):
    words = command.split()
    if not shutil.which(tool := words[words.index("-exec") + 1] if "-exec" in words else words[0]):
        pytest.skip(f"needs {tool}")
    written = subprocess.run(command, shell=True, cwd=tree, capture_output=True, check=True).stdout
    await passes_and_finds_a_flipped_bit(tree, written)


DROID = (
    '"ID","URI","FILE_PATH","NAME","SIZE","TYPE","SHA256_HASH","FORMAT_COUNT","PUID"\n'
    '"1","file:/C:/scans/d/","C:\\scans\\d","d","","Folder","",""\n'
    + lines('"2","file:/C:/scans/x","C:\\scans\\{w}","x","{n}","Container","{h}","2","fmt/1","fmt/2"') * 2
    + f'"3","zip:file:/C:/scans/x!/in","","in","1","File","{"0" * 64}","1"\n'
)
B2SAFE = "".join(
    f"/zone/home/{path} sha2:{base64.b64encode(hashlib.sha256(data).digest()).decode()} 1400000000\n"
    for path, data in TREE.items()
)
SHAPES = {
    "PowerShell": (
        "#TYPE Microsoft.Powershell.Utility.FileHash\n"
        + '"Algorithm";"Hash";"Path"\n'
        + lines('"SHA256";"{H}";"C:\\Users\\me\\{w}"')
    ).replace("\n", "\r\n").encode("utf-16"),
    "DROID": DROID,
    "Siegfried": "filename,filesize,modified,errors,md5,namespace,id\n"
    + lines('"{p}",{n},2020-01-01T00:00:00Z,,{h},pronom,fmt/1\n"{p}",{n},2020-01-01T00:00:00Z,,{h},tika,text', "md5"),
    "Fixity": "C:\\scans\nme@example.org\n99|12|0|Off|0|Off|0\n2020-01-01 12:00:00\n||-||\nmd5\n"
    + lines("{h}\tC:\\scans\\{w}\t281474976", "md5"),
    "B2SAFE": B2SAFE,
    "CSV": ("Box 7;;\n;;\nNo.;File Name;MD5 Checksum\n\n" + lines("1;{p};{H}", "md5") + ";;\n").encode("cp1252"),
}  # fmt: skip


@pytest.mark.parametrize("kind", SHAPES)
async def test_a_tables_format_is_told_from_its_content(tree, kind):
    assert (await passes_and_finds_a_flipped_bit(tree, SHAPES[kind])).format == kind


SAVED = {
    "bom": lambda t: codecs.BOM_UTF8 + t.encode(),
    "utf16": lambda t: t.encode("utf-16"),
    "utf16be_bare": lambda t: t.encode("utf-16-be"),
    "cp1252": lambda t: t.encode("cp1252"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no_last_end": lambda t: t.rstrip("\n"),
    "titled": lambda t: "Checksums of box 7\n\n" + t.replace("\n", "\n\n"),
    "nfd": lambda t: unicodedata.normalize("NFD", t),
}


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize(
    "clean", [lines("{H}  {p}"), "path\tsha256\n" + lines("{p}\t{h}")], ids=["gnu", "tsv"]
)
async def test_a_manifest_as_people_save_it_gives_the_result_of_a_clean_one(tree, clean, how):
    rot(tree / "a.txt")  # the first line, which a byte-order mark hides from md5sum
    assert tally(await check(tree, SAVED[how](clean))) == (2, 1, 0, 0, 1)


async def test_one_changed_one_deleted_and_one_added_get_a_verdict_each(tree):
    write_tree(tree, {"a.txt": b"other", "new": b""})
    (tree / "d/Ärger é.txt").unlink()
    result = await check(tree, lines("{h}  {p}"))
    assert tally(result) == (1, 1, 1, 1, 1)
    assert [p.verdict for p in result.problems] == ["corrupt", "missing", "extra"]


async def test_a_loose_match_is_told_and_taken_only_if_it_is_the_only_one(tmp_path):
    nfc, nfd, mixed = "éé", "e\u0301e\u0301", "e\u0301é"
    tree, listing = write_tree(tmp_path / "tree", {nfd: b"x"}), lines("{h}  {p}", files={nfc: b"x"})
    result = await check(tree, listing)
    assert (result.ok, "normalisation" in result.warnings[0]) == (1, True)
    result = await check(write_tree(tree, {mixed: b"x"}), listing)
    assert (tally(result), "more than one" in result.warnings[0]) == ((0, 0, 1, 2, 1), True)


async def test_a_file_with_a_line_of_its_own_does_not_stand_in_for_one_that_is_gone(tree):
    result = await check(tree, lines("{h}  {p}", files=TREE | {"a.txt ": TREE["a.txt"]}))
    assert tally(result) == (3, 0, 1, 0, 1)


async def test_a_file_that_cannot_be_read_or_has_no_digest_is_neither_fine_nor_damaged(tree, monkeypatch):
    def opening(root, key, real=syscalls.Root.open):
        if key == b"a.txt":
            raise OSError(5, "I/O error")
        return real(root, key)

    monkeypatch.setattr(syscalls.Root, "open", opening)
    write_tree(tree, {"bare": b""})
    result = await check(tree, "path,sha256\n" + lines('"{p}",{h}') + "bare,\n")
    assert (tally(result), result.unchecked) == ((2, 0, 0, 0, 3), 2)


GOOD = f"{hexed('md5', b'alpha')}  a.txt\n"


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("", "no file with a digest"),
        ("# only a remark\n", "no file with a digest"),
        ("path,md5\n", "no file with a digest"),
        ("Dear colleague,\n", "line 1: .* no known format"),
        (GOOD + "0123  cut\n", "line 2: .* not of the form"),
        (GOOD + GOOD[:31] + "  short\n", "line 2: .* not of the form"),
        (GOOD + "SHA3-256 (a.txt) = " + "0" * 64, "line 2: SHA3-256 is not a digest that can be checked"),
        ("path,md5\na.txt,1.23457E+31\n", "line 2: .* took for a number"),
        (GOOD + GOOD.replace("a.txt", "../list"), "line 2: .* outside the tree"),
        (GOOD + GOOD.replace("a.txt", "d\\..\\..\\list"), "line 2: .* outside the tree"),
        (GOOD + GOOD.replace("a.txt", "out/list"), "line 2: .* outside the tree"),
        (GOOD.replace("a.txt", "/elsewhere/list"), "line 1: .* outside the tree"),
        (GOOD.encode("utf-16") + b"\x00\xd8a\x00", "line 2: this is not utf-16"),
        (b"PK\x03\x04", "save the sheet as CSV"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and " " in value and "  " not in value else "",
)
async def test_a_manifest_that_makes_no_sense_is_refused_with_the_line_and_the_cause(tree, content, says):
    os.symlink("..", tree / "out")
    with pytest.raises(Refused, match=says):
        await check(tree, content)


def test_an_endless_line_is_refused_before_much_is_read():
    file = io.BytesIO(GOOD.encode() + b"a" * (8 << 20))
    with pytest.raises(Refused, match=r"line 2: .* limit of 64 KiB"):
        list(Manifest(file, "list"))
    assert file.tell() < 16 * text.MAX_LINE
