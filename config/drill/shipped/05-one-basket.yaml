title: All in one basket
difficulty: easy
briefing: |
  Every file has two good copies and the console is green. The insurer is sending a surveyor, and the
  river has been high all month. Look at where those copies are.
lesson: |
  Two copies in one building are one copy as far as fire and flood go. A level can ask for distinct
  sites, and then the console tells the truth about it. "What if lost" on Stores shows it beforehand.
duration: 60d
archive:
  wear: 0
  stores:
    disk: {profile: disk-server, site: riverside}
    tape: {profile: tape-robot, site: riverside, cold: true}
    hill: {profile: disk-server, site: hilltop}
  levels:
    default: {copies: 2, audit: {every: 1y, segments: 2}}
  collections:
    deeds: {files: 160, stores: [disk, hill]}
    registers: {files: 140, stores: [disk, tape]}
timeline:
  - at: 3d
    news: "The surveyor: your riverside vault is two metres below the flood line. What would be left without it?"
  - at: 14d
    news: "The river authority: flood warning for the next ten days."
  - at: 19d
    within: 4d
    fault: destruction
    site: riverside
    news: "Facilities: the riverside vault is under water."
objectives: {files_lost: 0, files_at_risk: 0, budget: 16000}
hints:
  - say: On Stores (2), w shows what the loss of a store, or of its whole site, would cost.
  - when: {says: flood line}
    say: Press 8 and l, and make the level ask for two sites. The worker does the rest.
  - when: {says: under water}
    say: Declare both stores lost (2, L), so that their copies stop counting, and buy another (8, n).
reference:
  - {when: {says: flood line}, after: 1d, do: level default --sites 2}
  - {when: {says: under water}, after: 4h, do: store lost disk}
  - {do: store lost tape}
  - {do: buy uptown disk-server}
