"""One method over many surveys. `many` runs them, and `ledger` keeps their table."""
