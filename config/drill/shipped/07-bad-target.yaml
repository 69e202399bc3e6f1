title: The new server lies
difficulty: medium
briefing: |
  The lease on "old" ends on day 30, when it is collected. Its migration to "new" starts today and
  should take a week. Only the annex holds the other copies.
lesson: |
  The engine reads back every write, so the faulty server cost no file: the sources stayed, and the
  store became suspect. But a campaign that has stopped does not finish by itself, and the lease does
  not wait. Mend the cause, clear the store, and run the migration again.
duration: 50d
archive:
  wear: 0
  stores:
    old: {profile: disk-server, site: basement, resources: 1, bandwidth: 15MB/s}
    annex: {profile: disk-server, site: annex}
    new: {profile: disk-server, site: basement}
  levels:
    default: {copies: 2, audit: {every: 1y, segments: 2}}
  collections:
    newspapers: {files: 300, stores: [old, annex]}
timeline:
  - {at: 1h, do: migrate old new --bwlimit 12MB/s}
  - {at: 2d, within: 1d, fault: bad-writes, store: new, share: 0.7}
  - at: 24d
    news: "The leasing company: we collect the old server on day 30, and wipe it."
  - {at: 30d, fault: destruction, store: old, news: "The leasing company has collected the old server."}
  - {at: 38d, fault: rot, store: annex, share: 0.1}
  - at: 38d
    news: "The annex: a lorry backed into the server room wall. Everything seems to be running."
objectives: {files_lost: 0, files_at_risk: 0}
hints:
  - when: quarantined
    say: What was written to "new" reads back differently. Try t on Stores, and send a technician (8, s).
  - when: {says: garbled writes}
    say: Clear "new" (2, x), and start the migration again (m). It moves only what is left.
  - when: {says: lorry}
    say: Running is not the same as unharmed.
reference:
  - {when: quarantined, after: 6h, do: service new}
  - {when: {says: garbled writes}, after: 2h, do: store clear new}
  - {do: migrate old new}
  - {when: {says: has collected}, after: 2h, do: store lost old}
  - {when: {says: lorry}, after: 2h, do: audit --all --store annex}
