# What a simulated store is made of. The damage rates and prices of the first four profiles are those
# of ../profiles.yaml. All figures here are assumptions, but for the tape robot's speed and timings,
# which are fitted to those that EUDAT published for its integrity service.
disk-server:
  capacity: 40TB
  resource: channel
  resources: 4
  bandwidth: 50MB/s
  latency: 0.01s
  resource_price: 500
  purchase_price: 6000
  delivery: 7d
disk-shelf:
  capacity: 100TB
  resource: operator
  resources: 1
  bandwidth: 80MB/s
  latency: 10min
  resource_price: 8000
  purchase_price: 1000
  delivery: 3d
tape-robot:
  capacity: 200TB
  resource: drive
  resources: 2
  bandwidth: 40MB/s
  latency: 7s
  resource_price: 4000
  purchase_price: 25000
  delivery: 30d
  tape: {cartridge: 1TB, mount: 2min, seek: 6s, cache: 2TB}
tape-shelf:
  capacity: 200TB
  resource: operator
  resources: 1
  bandwidth: 40MB/s
  latency: 7s
  resource_price: 8000
  purchase_price: 4000
  delivery: 10d
  tape: {cartridge: 1TB, mount: 30min, seek: 6s, cache: 1TB}
cloud:
  latent: 1/1000000
  read_damage: 0
  storage_price: 0.25
  read_price_gb: 0.09
  resource: connection
  resources: 8
  bandwidth: 12MB/s
  latency: 0.1s
  resource_price: 200
  purchase_price: 0
  delivery: 1d
  renames: false
