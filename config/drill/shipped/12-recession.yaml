title: Recession
difficulty: hard
briefing: |
  Three copies with three cloud providers, and no machine of your own: the auditors called it a model
  of independence. The economy has other ideas, and your budget has just been cut.
lesson: |
  Providers that share a market fail together, and not all of them say so. A store that still answers
  may hold nothing: only an audit tells. Keep one copy in a different kind of place, and audit the
  survivors whenever one falls.
duration: 150d
archive:
  wear: 0
  stores:
    nimbus: {profile: cloud, site: nimbus, domains: {market: cloud}}
    cirrus: {profile: cloud, site: cirrus, domains: {market: cloud}}
    stratus: {profile: cloud, site: stratus, domains: {market: cloud}}
  levels:
    default: {copies: 3, distinct: {site: 3}, audit: {every: 2y, segments: 2}}
  collections:
    datasets: {files: 240}
timeline:
  - {at: 5d, news: "The papers: markets fall for a third week. Storage start-ups cannot raise money."}
  - {at: 20d, fault: price, domain: {market: cloud}, factor: 2, news: "All three providers double their prices."}
  - at: 35d
    within: 5d
    fault: destruction
    store: nimbus
    news: "Nimbus has closed its doors, with no notice."
  - {at: 42d, within: 4d, fault: death, store: cirrus}
  - {at: 50d, news: "The papers: staff at Cirrus have not been paid, and its disks were seen at an auction."}
  - {at: 75d, fault: loss, store: stratus, share: 0.2}
  - {at: 78d, news: "Stratus: after our redundancies, an incident has affected a small number of objects."}
objectives: {files_lost: 0, files_at_risk: 0, time_at_risk: 35d, budget: 26000}
hints:
  - when: {says: closed its doors}
    say: Declare it lost, and ask yourself whether its replacement should be a fourth of the same kind.
  - when: {says: auction}
    say: Cirrus answers every probe. Has it still got your files?
  - when: {says: small number}
    say: Audit it. If that makes it suspect, you know the cause.
reference:
  - {when: {says: closed its doors}, after: 4h, do: store lost nimbus}
  - {do: buy basement disk-server}
  - {when: {says: auction}, after: 4h, do: audit --all --store cirrus}
  - {when: {says: "done: audit all"}, after: 2h, do: store lost cirrus}
  - {do: buy annex disk-server}
  - {when: {says: small number}, after: 4h, do: audit --all --store stratus}
