# sitegate with Mosquitto. Run ./make-secrets first, and edit site/site.yaml.
name: sitegate

services:
  sitegate:
    build: {context: .., dockerfile: deploy/Containerfile}
    restart: always   # `unless-stopped` would take the signal for a reload as a stop
    depends_on: [mosquitto]
    stop_grace_period: 45s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    tmpfs: [/tmp]
    ports: ["9000:9000", "127.0.0.1:8080:8080"]
    volumes:
      - ./site:/etc/sitegate:ro   # the folder, since an editor replaces the file
      - ledger:/var/lib/sitegate
    secrets: [mqtt_password, http_token, charger_password]
    logging: {driver: local}

  mosquitto:
    image: eclipse-mosquitto:2
    restart: always
    security_opt: ["no-new-privileges:true"]
    ports: ["1883:1883"]
    volumes:
      - ./mosquitto:/mosquitto/config:ro
    secrets: [mosquitto_passwords]
    logging: {driver: local}

volumes:
  ledger:

secrets:
  mqtt_password: {file: secrets/sitegate}
  http_token: {file: secrets/http_token}
  charger_password: {file: secrets/charger_password}
  mosquitto_passwords: {file: secrets/mosquitto_passwords}
