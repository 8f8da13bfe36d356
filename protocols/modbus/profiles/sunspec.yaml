# Any SunSpec inverter, battery or meter. Its models are discovered.
sunspec: {}
