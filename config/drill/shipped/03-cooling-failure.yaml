title: The cooling fails
difficulty: easy
briefing: |
  Both of your servers stand in one machine room, and it is the hottest summer on record.
  The Drill screen (8) calls a technician with s.
lesson: |
  Heat breaks nothing that you can see: it raises the rate of silent errors, in every store in the
  room at once. End the cause first, then audit everything, before the second copies follow the first.
duration: 60d
archive:
  template: mirrored
  wear: 0
  stores:
    nas-a: {site: machine-room}
    nas-b: {site: machine-room}
  collections:
    interviews: {files: 300}
traffic:
  access: {every: 6d, files: 3}
timeline:
  - at: 4d
    within: 3d
    fault: glitch
    site: machine-room
    factor: 2500
    news: "Facilities: the machine room is at 41 degrees. The chiller's alarm has been silenced."
  - at: 20d
    unless_serviced: nas-a
    news: "Facilities: it is still very warm down there. Is anybody seeing to it?"
  - {at: 45d, fault: rot, store: nas-b, count: 2}
objectives: {files_lost: 1, time_at_risk: 12h, budget: 9000}
hints:
  - when: {says: 41 degrees}
    say: Every hour of heat does harm. Press 8, then s, to send a technician to either server.
  - when: {says: was serviced}
    say: The cause is gone, but not the damage. Audit every copy; the worker repairs what you find.
reference:
  - {when: {says: 41 degrees}, after: 1h, do: service nas-a}
  - {when: {says: was serviced}, after: 1h, do: audit --all}
