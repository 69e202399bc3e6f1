import csv
import hashlib
import io
import shutil
import subprocess
from html.parser import HTMLParser
from urllib.parse import unquote_to_bytes
from xml.etree import ElementTree

import pytest

from archops.core import Refused
from archops.core.exchange import exports, premis, report
from archops.core.exchange.writers import FORMATS
from tests.core.recovery.losing import ODD
from tests.world import FILES, edit, rot

TRICKS = {
    "=cmd|' calc'!A0": b"1", "+1": b"2", "-2+3": b"3", "@SUM(A1)": b"4", "\t=1": b"5", "007": b"6",
    '<script>alert("x")<script>': b"7", "a&b]]>{{7*7}}": b"8", "bell\x07, comma": b"9",
}  # fmt: skip
PREMIS = {"": "http://www.loc.gov/premis/v3"}


async def exported(world, kind, algorithm=None):
    def write(tx):
        chosen = exports.choose_algorithm(tx, "c", FORMATS[kind], algorithm)
        exports.write_manifest(tx, out := io.BytesIO(), "c", FORMATS[kind], chosen)
        return out.getvalue()

    (path := world.root / kind).write_bytes(await world.engine.read(write))
    return path


@pytest.mark.parametrize(
    ("kind", "files", "command"),
    [
        ("gnu", FILES | TRICKS | ODD, "sha256sum --strict -c ../gnu"),
        ("bsd", FILES | TRICKS | ODD, "sha256sum --strict -c ../bsd"),
        ("hashdeep", FILES | TRICKS, "hashdeep -c sha256 -rl -a -k ../hashdeep ."),
    ],
    ids=["gnu", "bsd", "hashdeep"],
)
async def test_the_real_tool_accepts_an_export_until_a_bit_flips(world, kind, files, command):
    if not shutil.which(tool := command.split()[0]):
        pytest.skip(f"needs {tool}")
    await world.stock(files)
    edit(world.source / "a.txt", b"second")
    await world.archive.ingest(world.source, "c")
    await exported(world, kind)
    subprocess.run(command.split(), cwd=world.source, capture_output=True, check=True)
    rot(world.source / "a.txt")
    assert subprocess.run(command.split(), cwd=world.source, capture_output=True, check=False).returncode == 1


async def test_a_format_refuses_by_name_what_it_cannot_carry(world):
    await world.stock(ODD)
    for kind, says in (("hashdeep", r"line\\nbreak"), ("b2safe", r"line\\nbreak"), ("csv", r"\\xfe")):
        with pytest.raises(Refused, match=says):
            await exported(world, kind)
    with pytest.raises(Refused, match="no md5 digest of 5 files"):
        await exported(world, "gnu", "md5")


async def test_no_csv_cell_is_a_formula_and_b2safe_results_tell_of_damage(world):
    await world.stock(TRICKS)
    with (await exported(world, "csv")).open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert [cell for row in rows for cell in row.values() if cell[0] in "=+-@\t\r"] == []
    assert {row["path"].removeprefix("./"): row["sha256"] for row in rows} == {
        name: hashlib.sha256(data).hexdigest() for name, data in TRICKS.items()
    }
    rot(world.at("one", "007"))
    await world.archive.audit(all=True)
    results = (await exported(world, "b2safe")).read_text().splitlines()
    assert [line for line in results if " OK " not in line] == [f"007 ERR {world.clock.now():.0f}"]
    assert len(results) == len(TRICKS)


async def eventful(world):
    await world.stock(TRICKS | ODD)
    rot(world.at("one", '<script>alert("x")<script>'))
    await world.archive.audit(all=True)
    await world.archive.repair()
    await world.add("new")
    await world.archive.migrate("one", "new")


@pytest.mark.slow
async def test_premis_has_every_file_and_event_and_its_links_resolve(world):
    await eventful(world)
    buffer = io.BytesIO()
    await world.engine.read(lambda tx: premis.write(tx, buffer, "c"))
    root = ElementTree.fromstring(buffer.getvalue())

    def texts(path, under=root):
        return [each.text for each in under.iterfind(path, PREMIS)]

    files = {
        unquote_to_bytes(texts(".//objectIdentifierValue", each)[-1]): texts(".//messageDigest", each)
        for each in root.findall("object", PREMIS)[1:]
    }
    assert files == {
        b"c/" + (name if isinstance(name, bytes) else name.encode()): [hashlib.sha256(data).hexdigest()]
        for name, data in (TRICKS | ODD).items()
    }
    assert {"a&b]]>{{7*7}}", "line\nbreak\r"} <= set(texts(".//originalName"))
    outcomes = set(zip(texts(".//eventType"), texts(".//eventOutcome"), strict=True))
    assert {("ingestion", "success"), ("fixity check", "fail"), ("recovery", "success")} <= outcomes
    assert len(texts("event")) >= world.sql("SELECT count(*) FROM event WHERE collection_id")[0][0]
    assert set(texts(".//linkingObjectIdentifierValue")) <= set(texts(".//objectIdentifierValue"))
    assert set(texts(".//linkingAgentIdentifierValue")) == set(texts(".//agentIdentifierValue"))


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(html)
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attrs)

    def handle_data(self, data):
        self.text += f" {data}"


async def page(world):
    down = await world.engine.probe_all()
    return Page(await world.engine.read(lambda tx: report.render(tx, "c", down)))


async def test_the_report_is_self_contained_and_shows_names_as_text(world):
    await eventful(world)
    found = await page(world)
    assert (found.tags & {"script", "img", "link"}, found.attributes & {"src", "href"}) == (set(), set())
    for words in (
        "Every file meets its level, and", 'corrupt one <script>alert("x")<script>', "migrate one -> new",
        "Storage: what can be measured meets level 1 of 4", "Integrity: what can be measured meets level 4",
    ):  # fmt: skip
        assert words in found.text


@pytest.mark.slow
async def test_the_report_never_says_all_is_well_when_it_is_not(world):
    await world.stock()
    world.unmount("one")
    assert "store “one” is unreachable" in (await page(world)).text
    world.mount("one")
    world.clock.advance(100 * 86400)
    assert "6 copies not read in time" in (await page(world)).text
    for store in ("one", "two"):
        rot(world.at(store, "a.txt"))
    await world.archive.audit(all=True)
    text = (await page(world)).text
    assert "1 file lost" in text and "Storage: level 1 is not met" in text and "Every file meets" not in text
