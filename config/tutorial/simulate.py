"""Play the tutorial's charger and grid meter against a running gateway: `python simulate.py site.yaml`.

The charger speaks OCPP 1.6J and the meter MQTT, both on loopback. While a file named `oven-on` lies beside the site
file, the building draws more current.
"""

import argparse
import asyncio
import json
import sys
from contextlib import suppress
from pathlib import Path

import aiomqtt
from websockets.exceptions import WebSocketException

from gateway.base.clock import SystemClock
from gateway.sitefile.load import LoadedSite, load_site
from gateway.studies.simulation.charge_point import ChargePoint
from gateway.studies.simulation.physics import VOLTAGE_V, Car, Counters
from protocols.errors import InputError

BUILDING_A = 5
OVEN_A = 10
PHASES = 3
STEP_S = 1


def meter_message(current_a: float, counters: Counters) -> str:
    """Count one step at this current on each phase, and return the reading in the `json` profile's format."""
    power_kw = current_a * PHASES * VOLTAGE_V / 1000
    counters.add(power_kw, STEP_S)
    return json.dumps({"power_kw": power_kw, "current_a": [current_a] * PHASES, "import_kwh": counters.import_kwh})


async def simulate(loaded: LoadedSite) -> None:
    """Connect the site's first charger and its grid meter, and report for both at each step until cancelled."""
    site, meter = loaded.site, loaded.site.grid_meter
    if not (site.chargers and meter and meter.mqtt):
        raise InputError("the site file needs a charger, and a grid meter on MQTT")
    clock, car, counters = SystemClock(), Car(plugged=True, needs_kwh=60), Counters()
    charger = ChargePoint(site.chargers[0].id, car, clock)
    await charger.connect(site.ocpp.port, loaded.reveal(site.chargers[0].password) or "")
    try:
        await charger.boot()
        shown = ""
        async with aiomqtt.Client("127.0.0.1", site.mqtt.port) as broker:
            while True:
                building_a = BUILDING_A + (OVEN_A if (loaded.folder / "oven-on").exists() else 0)
                total_a = building_a + car.current_a
                await broker.publish(meter.mqtt.topic, meter_message(total_a, counters))
                await charger.report()
                line = f"building {building_a} A + car {car.current_a:g} A = {total_a:g} A"
                if line != shown:
                    print(shown := line, flush=True)
                await asyncio.sleep(STEP_S)
                car.advance(clock.now(), STEP_S)
    finally:
        # The next run is another car, so its session must not continue this one.
        car.plugged = False
        with suppress(WebSocketException):
            await charger.report()
        await charger.close()


def main() -> None:
    parser = argparse.ArgumentParser(description="Play the tutorial's charger and grid meter until Ctrl-C.")
    parser.add_argument("site", type=Path, help="the site file of the running gateway")
    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(simulate(load_site(parser.parse_args().site)))
    except InputError as error:
        sys.exit(str(error))
    except (OSError, WebSocketException, aiomqtt.MqttError) as error:
        sys.exit(f"No connection to the gateway. Is `sitegate run` running? ({error})")


if __name__ == "__main__":
    main()
