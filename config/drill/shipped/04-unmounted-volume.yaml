title: Everything is missing
difficulty: medium
briefing: |
  Two servers hold the archive. A cloud account stands by for emergencies: the worker uses it when
  it must, and the provider charges dearly for every byte kept or read.

  Tonight a colleague is patching the servers. Keep the files, the budget, and a clean console.
lesson: |
  When every copy in a store is missing at once, suspect the mount before the disks. The engine made
  the store suspect and left it alone, but it also began to make copies elsewhere, as it must until you
  know better. Find the cause, audit again, and only then clear the store.
duration: 45d
archive:
  template: mirrored
  wear: 0
  stores:
    cloud: {profile: cloud, site: provider, cold: true, storage_price: 6, read_price_gb: 0.6, resources: 2}
  levels:
    default: {audit: {every: 40d, segments: 4}}
  collections:
    maps: {files: 300, stores: [nas-a, nas-b]}
timeline:
  - at: 3d
    fault: unmount
    store: nas-a
    news: "A colleague: both servers are patched and rebooted. I did not check everything. Off on holiday!"
objectives: {files_lost: 0, alerts: 0, budget: 10000}
hints:
  - when: suspect
    say: Disks seldom lose every file and nothing else. Is the cloud filling up? Pause that job (4, p) while you ask a technician (8, s).
  - when: {says: mounted it again}
    say: The catalogue still says missing. Audit nas-a, and clear it once the verdicts are ok. Then cancel the paused job.
reference:
  - {when: suspect, after: 1h, do: jobs pause replicate}
  - {do: service nas-a}
  - {when: {says: mounted it again}, after: 1h, do: audit --all --store nas-a}
  - {when: {says: "done: audit all"}, after: 1h, do: store clear nas-a}
  - {do: jobs cancel replicate}
