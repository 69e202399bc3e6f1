# An archops archive. Each store has a file of its own in stores/.
# Changes take effect at once, in running workers too.
format: {format}
id: {id}   # ties the stores and the catalogue to this archive; never change it
{name}

# The catalogue is catalogue.db in this directory unless named here: a file on a local disk, or PostgreSQL.
{catalogue}

# A level is the policy of a collection. Choose one with: archops ingest --level NAME
levels:
  default:
    copies: {copies}
    distinct:
      site: {sites}            # the copies must be at this many sites
    digest: sha256
    audit:
      every: 90d         # each copy is read once in this time,
      segments: 12       # in this many instalments
    repair: automatic    # or manual: the worker then leaves damage to you
    trim: automatic      # or manual: the worker then deletes nothing when copies is lowered
  # precious:
  #   copies: {strict}
  #   distinct: {{site: 2, media: 2}}
  #   stores: [nas, annex, tape]        # new copies go only here
  #   cold: {{store: tape, after: 1y}}    # for collections marked archivable

# Failure domains that all stores of a site share.
# sites:
#   annex: {{description: Across the river, domains: {{power: east}}}}

# A store becomes suspect, and the worker leaves it alone, when an audit cycle finds more than
# `copies` bad copies that are over `percent` of those checked, or `all_of` or more and no good one.
suspect:
  copies: 100
  percent: 5
  all_of: 10

# The worker puts a backup of the catalogue in the stores this often, and keeps the last few.
backups:
  every: 1d
  keep: 3

# Who is told of damage, lost files, store trouble, late audits and ended campaigns.
# Try a contact with: archops alerts test
# alerts:
#   contacts:
#     ops: {{url: "mailto://example.org?smtp=mail.example.org&from=archops@example.org&to=ops@example.org"}}
#     curator: {{command: /usr/local/bin/page-curator, collections: [photos]}}

# metrics: {{file: /var/lib/node_exporter/archops.prom}}
