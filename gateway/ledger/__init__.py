"""The ledger is the site's SQLite file, and this package holds all of the project's SQL.

It stores quarter-hour energy, charging sessions, grid operators' requests, trades and the state that outlives a
restart. Most functions take a connection as their first argument. In the daemon, those that write run inside
`Store.commit`, and those that only read can use `Store.reader`.
"""
