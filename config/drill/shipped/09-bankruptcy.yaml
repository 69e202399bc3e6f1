title: The provider goes under
difficulty: medium
briefing: |
  Everything is in the cloud. The masters have a second copy on your own server; the access copies,
  at a level of their own, have none. Reading from the provider is slow, and costs money.
lesson: |
  A notice period is shorter than it sounds, since every other customer leaves too. Order the new
  store on the first day, and move first what exists nowhere else. The engine does that by itself.
duration: 60d
archive:
  wear: 0
  stores:
    nimbus: {profile: cloud, site: provider, resources: 8, bandwidth: 2MB/s}
    local: {profile: disk-server, site: basement, capacity: 5TB}
  levels:
    default: {copies: 2, audit: {every: 2y, segments: 2}}
    single: {copies: 1, audit: {every: 2y, segments: 2}}
  collections:
    masters: {files: 180}
    access: {files: 140, level: single, stores: [nimbus]}
timeline:
  - at: 4d
    news: "Nimbus Storage: we have filed for insolvency. The service ends in 30 days. Please collect your data."
  - {at: 16d, fault: breakdown, store: nimbus, count: 4}
  - {at: 16d, fault: price, store: nimbus, factor: 3, news: "The receiver: prices are trebled from today."}
  - {at: 24d, fault: outage, store: nimbus, lasts: 3d}
  - at: 28d
    fault: destruction
    store: nimbus
    news: "The receiver: the data centre's power bill was not paid. The service has ended early."
objectives: {files_lost: 0, files_at_risk: 0, budget: 13000}
hints:
  - when: {says: insolvency}
    say: Has "local" room for it all? Buy a store (8, n), and migrate to it (m) on the day that it comes.
reference:
  - {when: {says: insolvency}, after: 1d, do: buy annex disk-server}
  - {when: {says: delivered}, after: 4h, do: migrate nimbus annex}
  - {when: {says: ended early}, after: 4h, do: store lost nimbus}
