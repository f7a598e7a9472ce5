# Three nodes on one machine, at ports 7401 to 7403. docs/operations.md has the steps.
name: atlas

x-node: &node
  image: atlas-rdf
  pull_policy: never
  command: [node, --key-file, /run/secrets/network-key, --publishers, /run/secrets/publishers]
  secrets: [network-key, publishers]
  restart: unless-stopped
  stop_grace_period: 30s

services:
  atlas-1:
    <<: *node
    # One service builds the image for all, since several builds of one tag can collide.
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      ATLAS_ADVERTISE: atlas-1
      # Set FIRST_JOIN to nothing for the first start only. Afterwards this node joins like the
      # others, so that losing its volume cannot make it found a second, empty network.
      ATLAS_JOIN: ${FIRST_JOIN-atlas-2,atlas-3}
    ports: ["127.0.0.1:7401:7400"]
    volumes: ["data-1:/data"]
  atlas-2:
    <<: *node
    environment:
      ATLAS_ADVERTISE: atlas-2
      ATLAS_JOIN: atlas-1,atlas-3
    ports: ["127.0.0.1:7402:7400"]
    volumes: ["data-2:/data"]
  atlas-3:
    <<: *node
    environment:
      ATLAS_ADVERTISE: atlas-3
      ATLAS_JOIN: atlas-1,atlas-2
    ports: ["127.0.0.1:7403:7400"]
    volumes: ["data-3:/data"]

secrets:
  network-key:
    file: secrets/network.key
  publishers:
    file: secrets/publishers

volumes:
  data-1:
  data-2:
  data-3:
