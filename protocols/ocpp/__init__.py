"""OCPP 1.6J, central system side: lenient in what it reads, strict in what it sends."""
