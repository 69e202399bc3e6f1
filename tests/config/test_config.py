from datetime import datetime

import pytest

from archops.config import document, files, units
from archops.config.document import ConfigError
from archops.config.schema import ArchiveSettings, StoreSettings
from archops.config.windows import Window

GOOD = "id: a\nname: Zürich\nlevels:\n  no: {copies: 3, audit: {every: 6mo}}\n"


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (units.parse_size, "50MB", 50_000_000),
        (units.parse_size, "50MiB", 50 << 20),
        (units.parse_rate, "1.5 GB/s", 1_500_000_000),
        (units.parse_duration, "30min", 1800),
        (units.parse_duration, "25y", 25 * 8766 * 3600),
        (units.parse_time, "1970-01-01T01:00+01:00", 0),
    ],
)
def test_units(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "says"),
    [
        (units.parse_duration, "5m", "ambiguous"),
        (units.parse_duration, "5", "not a duration"),
        (units.parse_size, "-1MB", "not a size"),
        (units.parse_rate, "0", "not a rate"),
        (Window.parse, "25:00-26:00", "not a time window"),
    ],
)
def test_wrong_units_say_how_to_write_them(parse, text, says):
    with pytest.raises(ValueError, match=says):
        parse(text)


@pytest.mark.parametrize("rate", [1, 1234, 20_000_000, 20 << 20])
def test_an_exact_rate_reads_back(rate):
    assert units.parse_rate(units.exact_rate(rate)) == rate


@pytest.mark.parametrize(
    ("day", "hour", "inside"), [(5, 23, True), (6, 5, True), (6, 6, False), (5, 5, False)]
)
def test_a_window_past_midnight_belongs_to_the_day_on_which_it_opens(day, hour, inside):
    assert Window.parse("fri 22:00-06:00").holds(datetime(2026, 6, day, hour).timestamp()) is inside


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_any_usual_encoding_gives_the_same_settings(tmp_path, encoding, newline):
    (path := tmp_path / "a.yaml").write_bytes(GOOD.replace("\n", newline).encode(encoding))
    settings = document.load(path, ArchiveSettings)
    assert (settings.name, settings.levels["no"].copies) == ("Zürich", 3)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (GOOD.replace("copies", "copys"), "line 4: unknown key 'copys'. Did you mean 'copies'"),
        (GOOD.replace("3", "0"), "line 4: levels.no.copies"),
        (GOOD.replace("6mo", "6m"), "line 4: .*ambiguous"),
        (GOOD + "name: again\n", "line 5: the key 'name' stands twice"),
        (GOOD + "\tx: 1\n", "line 5: .*not tabs"),
        (GOOD + "format: 2\n", "newer archops"),
        (GOOD.replace("copies: 3", "copies: 1, distinct: {site: 2}"), "more than copies"),
        ("", "'id' is missing"),
        ("- a\n", "key: value"),
        ("a: &a [*a]\n", "aliases expand"),
        ("[" * 5000, "nested deeper"),
    ],
)
def test_a_mistake_is_named_with_its_line(text, says):
    with pytest.raises(ConfigError, match=says):
        document.parse(text, ArchiveSettings, "archive.yaml")


def test_changing_a_store_keeps_its_comments_and_its_values_stay_text():
    before = "# mine\nid: s\nlocation: /x\n# why\nsite: a\nbwlimit: 1MB/s\n"
    after = files.store_text({"location": "/y: [z] #1", "bwlimit": None, "domains.media": "no"}, before)
    assert after == "# mine\nid: s\nlocation: '/y: [z] #1'\n# why\nsite: a\ndomains:\n  media: 'no'\n"


def test_two_spellings_of_a_site_are_one_site():
    settings = document.parse("id: s\nlocation: /x\nsite: Zu\u0308rich\n", StoreSettings, "s.yaml")
    assert settings.site == "Z\u00fcrich"
