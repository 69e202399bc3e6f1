title: Silent rot
difficulty: easy
briefing: |
  You have inherited two servers that are long out of warranty, and a policy of auditing every five
  years. No alert has ever been raised, of which your predecessor was proud.

  There is no money for new servers this year, and each read has its price. Lose as little as you
  can. The Drill screen (8) changes the level with l.
lesson: |
  A file is lost only if both copies go bad between two audits, so the loss falls in step with the
  interval. Audits cost money and wear the disks, so there is a best interval, and the Forecast
  screen finds it.
duration: 1y
archive:
  template: mirrored
  stores:
    nas-a: {latent: 0.25, read_damage: 1/5000}
    nas-b: {latent: 0.25, read_damage: 1/5000}
  levels:
    default: {audit: {every: 5y, segments: 1}}
  collections:
    films: {files: 400}
timeline:
  - at: 20d
    news: "A researcher: one of the films that you sent has green blocks all over it. Is that in the original?"
objectives: {files_lost: 11, time_at_risk: 16d, budget: 58000}
hints:
  - say: No alerts may only mean that nobody has looked. When were these copies last read? See Stores.
  - when: corrupt
    say: Compare the damage with the time that it took to gather. Then press 8 and l, and shorten the audit interval.
reference:
  - {when: {says: green blocks}, after: 1d, do: level default --audit-every 45d}
