title: Fire at headquarters
difficulty: medium
briefing: |
  Three copies: disk and tape at headquarters, and an old server in the annex that is due to be
  replaced. New stores take time to arrive, and the quickest is not the cheapest to keep.
lesson: |
  An unreachable store keeps its verdicts, so after a fire the console counts ashes as good copies
  until you declare the stores lost. From then on it is a race with the last copy's own life: buy
  first what arrives first.
duration: 90d
archive:
  wear: 0
  stores:
    hq-disk: {profile: disk-server, site: hq}
    hq-tape: {profile: tape-robot, site: hq, cold: true}
    annex: {profile: disk-server, site: annex, resources: 2, bandwidth: 20MB/s}
  levels:
    default: {copies: 3, distinct: {site: 2}, audit: {every: 1y, segments: 2}}
  collections:
    broadcasts: {files: 240}
timeline:
  - at: 5d
    within: 3d
    fault: destruction
    site: hq
    news: "The director: headquarters burnt down overnight. Nobody is hurt. Tell me that we still have the archive."
  - at: 11d
    news: "The annex: the old server has begun to click."
  - at: 20d
    within: 3d
    fault: destruction
    store: annex
    news: "The annex: the clicking has stopped. So has the server."
objectives: {files_lost: 0, files_at_risk: 0, time_at_risk: 30d, budget: 24000}
hints:
  - when: {says: burnt down}
    say: The health bar is still green. Declare the two stores lost (2, L), then buy (8, n). A cloud store is there in a day.
  - when: {says: So has the server}
    say: The level asks for three copies. How many stores have you?
reference:
  - {when: {says: burnt down}, after: 3h, do: store lost hq-disk}
  - {do: store lost hq-tape}
  - {do: buy sky cloud}
  - {do: buy uptown disk-server}
  - {when: {says: So has the server}, after: 3h, do: store lost annex}
  - {do: buy depot disk-server}
