"""What users write: `prob`, `cvar`, `value_at_risk` and `expectation`, and their reports."""
