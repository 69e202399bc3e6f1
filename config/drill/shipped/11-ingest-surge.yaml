title: A surge, and a drive down
difficulty: hard
briefing: |
  A broadcaster is closing, and its archive comes to you next week, all at once. A file is accepted
  only when it is on disk and on tape. Readers are served from tape, by an old rule, and the yearly
  audit of the tapes is about to start. There are two drives.
lesson: |
  Ingest, access and audits queue for the same drives. In a surge, put off what can wait, send readers
  to the store that is idle, and order drives before you need them; then give the drives back, and let
  the audit finish.
duration: 40d
archive:
  template: disk-and-tape
  wear: 0
  stores:
    nas: {capacity: 80TB}
    tape: {resource_price: 12000}
  collections:
    programmes: {files: 300, file_size: 50GB}
traffic:
  access: {every: 36h, files: 3, route: tape}
timeline:
  - at: 2d
    news: "The broadcaster: the lorries come on day 7, with 15 TB. We need our receipt within four days of that."
  - {at: 6d, do: audit --all --store tape}
  - {at: 7d, do: deposit 300, news: "The lorries are here."}
  - {at: 7.2d, fault: breakdown, store: tape, count: 1}
objectives: {files_lost: 0, ingest_delay: 4d, access_delay: 3h, budget: 15800}
hints:
  - when: {says: lorries come}
    say: A drive moves 3.5 TB a day, and each file is written and then read back. On the Drill screen, e orders drives and o routes readers.
  - when: {says: out of service}
    say: A technician (8, s) mends a drive in a day. Queues (4) pauses the audit with p.
  - when: {says: "done: ingest"}
    say: Drives cost money by the day. Is anything still paused?
reference:
  - {when: {says: lorries come}, after: 2h, do: route access nas}
  - {after: 2d, do: resources tape 5}
  - {when: {says: lorries are here}, after: 1h, do: jobs pause audit}
  - {when: {says: out of service}, after: 1h, do: service tape}
  - {when: {says: "done: ingest"}, after: 2h, do: resources tape 2}
  - {do: jobs resume audit}
