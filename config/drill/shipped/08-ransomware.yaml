title: Ransomware
difficulty: hard
briefing: |
  Two servers on the office network mirror the archive, and are audited every week. The tape robot was
  sold last year to save money.
lesson: |
  Encrypted copies have new mtimes, so the worker takes them for somebody's edits and leaves them: only
  a repair that you order replaces them. Remove the intruder before you repair, or it encrypts your
  repairs, and before it reaches the mirror. A copy off the network would have made this a dull day.
duration: 30d
archive:
  template: mirrored
  wear: 0
  levels:
    default: {audit: {every: 8d, segments: 4}}
  collections:
    records: {files: 240, file_size: 5GB}
traffic:
  access: {every: 3d, files: 4}
timeline:
  - {at: 3d, within: 1d, fault: ransomware, store: nas-a, over: 4d}
  - {at: 11d, fault: ransomware, store: nas-b, over: 3d, unless_serviced: nas-a}
  - at: 15d
    unless_serviced: nas-a
    news: "A stranger: your files are encrypted. The key costs more than your building."
objectives: {files_lost: 0, files_at_risk: 0, alerts: 0, access_delay: 1d}
hints:
  - when: corrupt
    say: Open one of the damaged files (3, Enter). Does rot change an mtime?
  - when: {says: found ransomware}
    say: Audit all of nas-a, repair it yourself with r, and clear it if it is suspect.
reference:
  - {when: {event: corrupt, says: mtime}, after: 4h, do: service nas-a}
  - {when: {says: found ransomware}, after: 1h, do: audit --all}
  - {when: {says: "done: audit all"}, after: 1h, do: store clear nas-a}
  - {do: repair}
