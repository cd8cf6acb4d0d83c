"""The front door: `solve`, `transform` and `Result`."""
