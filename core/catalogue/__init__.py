"""The catalogue: its tables, its connection, and the queries that operations share."""
