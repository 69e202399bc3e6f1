title: Your first night on call
difficulty: lesson
guided: true
briefing: |
  You look after 240 scans, each kept on two servers. A copy can go bad without a sound: only
  reading it tells. Here the worker audits once a year, and repairs are left to you.

  Keep every file for 60 days. The clock stops whenever something needs you, and a tutor tells
  you which key to press.
lesson: |
  A green console means "good when last read", and no more. Each copy that is bad unnoticed leaves
  a file one fault from loss, so audit after anything that may have harmed a store, and repair at once.
duration: 60d
archive:
  template: mirrored
  wear: 0
  levels:
    default: {repair: manual, audit: {segments: 1}}
  collections:
    scans: {files: 240}
timeline:
  - at: 2d
    fault: rot
    store: nas-a
    count: 9
    news: "Facilities: the basement lost power last night, and nas-a went down in the middle of a write. It is up again."
  - at: 30d
    fault: loss
    store: nas-b
    news: "The annex: sorry, we rebuilt the array of nas-b from the wrong disks. It works, but it may be empty."
objectives: {files_lost: 0, files_at_risk: 0, alerts: 0}
hints:
  - say: This is the overview, and all is green. Press N to run the clock to the next event.
  - when: {says: lost power}
    say: The console is still green, since nothing has read those copies. Press a, then Enter, to audit. Then N.
  - when: corrupt
    say: The audit has found damage. Press 3 to see which files, 1 to come back, and N to let it finish.
  - when: {says: "done: audit all"}
    say: Each damaged copy has a good twin. Press r, then Enter, to repair from it. Then N.
  - when: {says: "done: repair"}
    say: Green again, and this time it is true. Press N.
  - when: {says: wrong disks}
    say: You know the way now. Audit with a, and press N.
  - when: suspect
    say: So much damage made nas-b suspect, and automation stops. You know the cause, so press 2, j, then x and Enter to clear it.
  - when: {says: no longer suspect}
    say: Press N until the audit is done, and then r to repair.
  - when: {says: "240 repaired"}
    say: Every file has two copies again. Press E to run to the end and see the debrief.
reference:
  - {when: {says: lost power}, after: 2h, do: audit --all}
  - {when: {says: "done: audit all"}, after: 1h, do: repair}
  - {when: {says: wrong disks}, after: 2h, do: audit --all --store nas-b}
  - {when: {says: "done: audit all"}, after: 1h, do: store clear nas-b}
  - {do: repair}
