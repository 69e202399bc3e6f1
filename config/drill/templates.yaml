# The archives that a scenario can start from. Its own `archive` is laid over the one that it names.
mirrored:
  stores:
    nas-a: {profile: disk-server, site: basement}
    nas-b: {profile: disk-server, site: annex}
  levels:
    default: {copies: 2, audit: {every: 1y, segments: 4}}
disk-and-tape:
  stores:
    nas: {profile: disk-server, site: basement}
    tape: {profile: tape-robot, site: annex, cold: true}
  levels:
    default: {copies: 2, audit: {every: 1y, segments: 4}}
deep-archive:
  stores:
    online: {profile: disk-server, site: basement}
    shelf: {profile: tape-shelf, site: salt-mine, cold: true}
    cloud: {profile: cloud, site: provider, cold: true}
  levels:
    default: {copies: 3, audit: {every: 2y, segments: 4}}
several-sites:
  stores:
    hq-disk: {profile: disk-server, site: hq}
    hq-tape: {profile: tape-robot, site: hq, cold: true}
    annex: {profile: disk-server, site: annex}
    cloud: {profile: cloud, site: provider, cold: true}
  levels:
    default: {copies: 3, distinct: {site: 2}, audit: {every: 1y, segments: 4}}
