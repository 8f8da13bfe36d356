"""External data that the daemon follows: prices, forecasts and the series file."""
