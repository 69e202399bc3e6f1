# Storage systems for `archops forecast cost`. The figures are those of Addis and Jacyno,
# PrestoPRIME deliverable D2.1.2 (2010), in euros of that year, for files of this size:
file_size: 25GB

# latent: damage to a copy at rest, a year.   read_damage: damage by one read.
# storage_price: a GB for a year.             life: the time between migrations.
# grows_with_size: the rates that come from bit errors, not from losing or dropping a medium.
profiles:
  disk-server:
    latent: 1/750
    read_damage: 1/500
    storage_price: 1.00
    read_price_gb: 0.10
    life: 4y
    grows_with_size: [latent, read_damage]
  disk-shelf:
    latent: 1/100
    read_damage: 1/500
    storage_price: 0.10
    read_price_file: 5
    life: 4y
    grows_with_size: [read_damage]
  tape-robot:
    latent: 1/100000
    read_damage: 1/10000
    storage_price: 0.50
    read_price_gb: 0.10
    life: 6y
  tape-shelf:
    latent: 1/10000
    read_damage: 1/1000
    storage_price: 0.05
    read_price_file: 5
    life: 6y
