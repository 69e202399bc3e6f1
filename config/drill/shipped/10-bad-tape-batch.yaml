title: A bad batch of tape
difficulty: hard
briefing: |
  One copy is on disk and one on tape. The disk array is to be rebuilt from tape on day 80, to
  replace its controller: for some days, tape will be all that you have.
lesson: |
  A clean audit says nothing of next week when the media are decaying, and a copy stops counting only
  once two reads in a row have failed. Audit a doubtful batch until the failures end, or make a third
  copy, before you lean on it.
duration: 110d
archive:
  template: disk-and-tape
  wear: 0
  levels:
    default: {audit: {every: 2y, segments: 2}}
  collections:
    video: {files: 240}
timeline:
  - {at: 2d, fault: bad-batch, store: tape, count: 2, over: 50d}
  - at: 10d
    news: "The tape vendor: the binder in one batch of our cartridges fails within two months. You may have some."
  - {at: 73d, news: "The storage team: a reminder that we wipe and rebuild the disk array on day 80."}
  - {at: 80d, fault: loss, store: nas, news: "The storage team: the array is rebuilt and empty. It is all yours."}
objectives: {files_lost: 0, files_at_risk: 0, budget: 17000}
hints:
  - when: {says: binder}
    say: Audit the tape. An audit today finds only what has failed by today.
  - when: unchecked
    say: Unreadable is not yet a verdict. The worker reads these again, and replaces those that fail twice.
  - when: {says: a reminder}
    say: When was the tape last read, and was it still failing then?
  - when: {says: all yours}
    say: Audit "nas" so that the catalogue learns of it, and clear it.
reference:
  - {when: {says: binder}, after: 1d, do: audit --all --store tape}
  - {after: 50d, do: audit --all --store tape}
  - {when: {says: all yours}, after: 2h, do: audit --all --store nas}
  - {when: {says: "done: audit all"}, after: 1h, do: store clear nas}
