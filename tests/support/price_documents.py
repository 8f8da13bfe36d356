"""Small made-up price documents. Prices go in per MWh, and None leaves one out."""

import json
from datetime import UTC, datetime

NL = "10YNL----------L"


def iso(time_s):
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%MZ}"


def time_series(start_s, amounts, minutes=60, area=NL, curve="A03", more=""):
    points = "".join(
        f"<Point><position>{n}</position><price.amount>{amount}</price.amount></Point>"
        for n, amount in enumerate(amounts, 1)
        if amount is not None
    )
    interval = f"<start>{iso(start_s)}</start><end>{iso(start_s + 60 * minutes * len(amounts))}</end>"
    return (
        f"<TimeSeries><in_Domain.mRID>{area}</in_Domain.mRID>{more}<curveType>{curve}</curveType>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><Period><timeInterval>{interval}</timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
    )


def publication(*series):
    return f'<Publication_MarketDocument xmlns="urn:example">{"".join(series)}</Publication_MarketDocument>'


def acknowledgement(reason):
    return (
        '<?xml version="1.0" encoding="UTF-8"?><Acknowledgement_MarketDocument xmlns="urn:example">'
        f"<Reason><text>{reason}</text></Reason></Acknowledgement_MarketDocument>"
    )


def entsoe(start_s, amounts):
    return publication(time_series(start_s, amounts))


def energy_charts(start_s, amounts):
    starts_s = [int(start_s) + 3600 * hour for hour in range(len(amounts))]
    return json.dumps({"unix_seconds": starts_s, "price": amounts, "unit": "EUR / MWh"})


def awattar(start_s, amounts):
    edges_ms = [1000 * (int(start_s) + 3600 * hour) for hour in range(len(amounts) + 1)]
    entries = [
        {"start_timestamp": edges_ms[h], "end_timestamp": edges_ms[h + 1], "marketprice": amount, "unit": "Eur/MWh"}
        for h, amount in enumerate(amounts)
    ]
    return json.dumps({"data": entries})


def nord_pool(start_s, amounts):
    entries = [
        {
            "deliveryStart": iso(start_s + 3600 * hour),
            "deliveryEnd": iso(start_s + 3600 * (hour + 1)),
            "entryPerArea": {"NO1": 999, "SE3": amount},
        }
        for hour, amount in enumerate(amounts)
    ]
    return json.dumps({"multiAreaEntries": entries})


def plain(start_s, amounts):
    rows = (f"{iso(start_s + 3600 * h)},{'' if amount is None else amount}" for h, amount in enumerate(amounts))
    return "\n".join(["start,price_per_mwh", *rows])
