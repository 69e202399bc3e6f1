title: Sandbox
sandbox: true
briefing: |
  Free play, on four stores at three sites. Depositors and readers come and go, and the stores wear
  as their profiles say. Nothing else happens until you make it.

  F strikes with any fault, and D sends depositors or readers. E ends the drill and shows the truth.
duration: 2y
archive:
  template: several-sites
  collections:
    photos: {files: 300, file_size: 5GB, stores: [hq-disk, hq-tape, annex]}
    films: {files: 200, stores: [hq-tape, annex, cloud]}
traffic:
  ingest: {every: 14d, files: 10}
  access: {every: 5d, files: 3}
