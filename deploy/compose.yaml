# A simulated mill and a soft sensor for it:
#
#     docker compose -f deploy/compose.yaml up --build
#
# Then read ns=2;s=Mill1.PS at opc.tcp://127.0.0.1:4840, or open http://127.0.0.1:8080.

x-confined: &confined
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  simulator:
    <<: *confined
    build:
      context: ..
      target: simulator
      args: [BASE]

  runtime:
    <<: *confined
    build:
      context: ..
      target: example
      args: [BASE]
    depends_on: [simulator]
    ports:
      - "127.0.0.1:4840:4840"
      - "127.0.0.1:8080:8080"
    volumes:
      - state:/var/lib/lightgcnet

volumes:
  state:
