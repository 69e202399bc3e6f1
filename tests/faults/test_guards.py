"""Takes each safety guard out of a copy of the code, and shows that a test then fails."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]

# rule, file, the guard, what replaces it, and words from the name of the test that must notice
GUARDS = [
    (1, "core/proofs.py", "if estate.shortfall(version.collection_id,", "if False and (", "level_unmet"),
    (1, "core/proofs.py", "witnesses if trim else remaining", "remaining", "trim_does_not_count"),
    (1, "core/proofs.py", "for seen in proven]))", "for seen in ()]))", "retiring_copy_no_longer"),
    (1, "core/jobs/queue.py", ', _j.holder == bindparam("held_by")', "", "outlives_its_lease"),
    (1, "core/jobs/driver.py", " in stalled:", " < 0:", "outlives_its_lease"),
    (1, "core/operations/purge.py", "if isinstance(why, StoreError):", "if False:", "store_is_away_and"),
    (1, "core/history/changes.py", "change.base not in (None, now) or ", "", "the_second_is_stale"),
    (1, "core/fleet/errands.py", "_e.holder == by, ", "", "went_to_another_worker"),
    (1, "core/fleet/hosts.py", 'host_of(holder) not in ("", self._host) or ', "", "only_an_operator_can_say"),
    (1, "core/engine.py", "fine = in_force in (mine, None)", "fine = True", "yesterdays_levels"),
    (1, "core/fleet/hosts.py", "store.type in _ALIKE and store.type", "None", "takes_tape_for_a_directory"),
    (10, "core/catalogue/transplant.py", "if sent.digest() != found.digest():", "if False:", "do_not_read_back"),
    (2, "core/stores.py", "(wanted, estate.present())", "(wanted, [])", "overlaps_another"),
    (2, "core/operations/migrate.py", "if isinstance(seen, Info):", "if False:", "nonce_exposes"),
    (2, "core/removal.py", "if there is None:", "if False:", "folder_seen_through"),
    (2, "core/health.py", "place is not None and place in places", "False", "one_inode"),
    (2, "storage/local/syscalls.py", "os.O_DIRECTORY | os.O_NOFOLLOW", "os.O_DIRECTORY", "link_inside_a_store"),
    (3, "core/pipeline.py", "answer.digest != delivery.version.digest", "False", "read_back_differs"),
    (3, "core/pipeline.py", "answer.digest != delivery.version.digest", "False", "truth_shows_no_harm"),
    (3, "storage/local/syscalls.py", "dirty, self._dirty = self._dirty, set()", "return", "power_cut"),
    (4, "core/landing.py", "answer.digest != landing.version.digest", "False", "strangers_file_at_the_target"),
    (4, "core/landing.py", "and not (attended and self._mend)", "and False", "may_be_an_edit"),
    (4, "core/proofs.py", "and copy.edited(seen.info)", "and False", "edited_source_copy"),
    (4, "core/proofs.py", "(proof.key, proof.seen.info)", "(proof.key, None)", "just_before_its_delete"),
    (4, "core/pipeline.py", 'if self.version.digest not in (b"", digest):', "if False:", "rotted_unnoticed"),
    (5, "core/verdicts.py", "if bad and (gone := await batch.vanished(store_id))", "if gone := None", "absence_is_not"),
    (5, "storage/contract.py", "if marker.store != self.spec.id:", "if False:", "another_stores_marker"),
    (6, "core/verdicts.py", "if second.verdict == Verdict.OK:", "if False:", "first_read_alone"),
    (6, "storage/local/syscalls.py", "os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)", "pass", "is_dropped_first"),
    (6, "storage/local/syscalls.py", "data = read_alone(fd, facts[0])", "pass", "not_the_cache"),
    (6, "core/verdicts.py", "stamps.get(finding.copy.id) == finding.copy.stamp", "True", "finding_is_dropped"),
    (7, "core/verdicts.py", "for store_id in newly_bad:", "for store_id in ():", "leaves_a_suspect_store"),
    (8, "core/operations/restore.py", "for delivery in wanted if delivery.info]", "for delivery in wanted]", "garbles"),
    (8, "core/pipeline.py", 'if self.version.digest not in (b"", digest):', "if False:", "truth_shows_no_reader"),
    (1, "storage/chunked/writing.py", "self._lock.take(fcntl.LOCK_SH)", "pass", "save_under_way"),
    (1, "storage/chunked/writing.py", "if not lock.try_for(0, fcntl.LOCK_SH):", "if False:", "taken_up_again"),
    (1, "storage/chunked/collecting.py", "if fault and not", "if False and not", "damaged_recipe_stops"),
    (4, "storage/chunked/store.py", "await confirm()", "pass", "vanished_recipe"),
    (3, "storage/chunked/chunks.py", " and answer[0] == bytes.fromhex(", " and bytes.fromhex(", "never_adopts_a_bad"),
    (4, "core/damage.py", "if not common(", "if True or not common(", "leaves_another_alone"),
    (6, "core/digests.py", "if own == ask.digest and ask.block:", "if ask.block:", "never_taken_from_a_damaged"),
    (3, "core/transfer.py", "landing.staged and store.renames_by_copy", "False", "cuts_a_file_short"),
    (3, "core/history/commit.py", "if batch.estate.shortfall(", "if False and (", "store_fails_is_taken_back"),
    (4, "core/proofs.py", " if reading.digest == kept.get(key)]", "]", "changes_during_a_sync"),
    (4, "core/sync/run.py", "and not self._confirmed:", "and False:", "is_no_mass_delete"),
    (6, "core/challenge.py", "if proof == expected else", "if True else", "remembers_digests"),
    (8, "core/serving/reading.py", "!= expected[offset // size]:", "is None:", "whichever_copy_has_them"),
    (8, "core/serving/access.py", "if caller.admin or view.owner == caller.name", "", "another_users_file"),
    (9, "storage/names.py", "if text.isprintable() else", "if True else", "names_reach_the_terminal"),
    (10, "core/jobs/driver.py", "await self.scribe.finish()", "pass", "tells_of_its_copies"),
    (10, "core/recovery/writing.py", ").digest != sha256:", ") is None:", "is_owed_until"),
    (10, "core/recovery/segment.py", "or data[len(body) :] != _seal(body)", "", "never_taken_as_the_truth"),
    (10, "core/recovery/testimony.py", "path, serial, segment, rowid", "path, witness, rowid", "away_for_a_change"),
    (10, "core/recovery/backups.py", "if digest.digest() != backup.sha256:", "if False:", "rotten_backup"),
    (6, "core/digests.py", "own == ask.digest and answer.digests", "answer.digests", "read_that_confirms_the_old"),
    (4, "core/pipeline.py", "self.voucher.judge(found)", "pass", "never_become_the_baseline"),
    (4, "core/operations/supplied.py", "vouched[version.path].judge(answer.digests)", "pass", "rotted_since_the"),
    (9, "core/exchange/report.py", "autoescape=True", "autoescape=False", "shows_names_as_text"),
    (9, "core/exchange/writers.py", "if _FORMULA.match(row.path)", "if False", "no_csv_cell"),
    (1, "core/tape/witnesses.py", "if finding.verdict != Verdict.OK:", "if False:", "bad_on_tape"),
    (1, "core/tape/witnesses.py", "elif not at.on_tape:", "elif False:", "trim_does_not_rely"),
    (1, "storage/s3/store.py", "until > datetime.now(UTC)", "False", "object_lock_blocks"),
    (2, "core/stores.py", "if await above.exists(key):", "if False:", "inside_or_around"),
    (3, "storage/webdav/store.py", "is None or moved.size != info.size", "and False", "server_only_claims"),
    (3, "storage/command/site.py", "None if done(n, now) else failure", "None", "only_says_it_has_done"),
    (4, "storage/hsm/store.py", "if at.on_tape", "if True", "never_given_to_the_release"),
    (5, "storage/hsm/store.py", "None if at.online else", "None if True else", "no_verdict_on_a_stub"),
    (5, "storage/sftp/session.py", "if found.known_hosts is None:", "return settings\n        if 0:", "off_host_key"),
]  # fmt: skip


@pytest.mark.parametrize(
    ("rule", "file", "guard", "without", "test"), GUARDS, ids=[f"{g[0]}-{g[4]}" for g in GUARDS]
)
@pytest.mark.slow
def test_a_test_fails_without_the_guard(tmp_path, rule, file, guard, without, test):
    package = shutil.copytree(ROOT / "src/archops", tmp_path / "archops")
    source = (package / file).read_text()
    assert source.count(guard) == 1, "the guard has moved; find it again"
    (package / file).write_text(source.replace(guard, without))

    files = [
        path
        for path in ROOT.glob("tests/**/test_*.py")
        if test in path.read_text() and path != Path(__file__)
    ]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "-p", "no:cacheprovider", f"--basetemp={tmp_path}/t", "-k", test,
         *files],
        cwd=ROOT, env={**os.environ, "PYTHONPATH": str(tmp_path), "TEST_SECONDS": "60"}, capture_output=True, text=True,
        check=False,
    )  # fmt: skip
    if done.returncode == 0 and "skipped" in done.stdout:
        pytest.skip("its test cannot run on this machine")
    assert done.returncode == 1, done.stdout
    assert "1 failed" in done.stdout
    assert "SyntaxError" not in done.stdout and "NameError" not in done.stdout
