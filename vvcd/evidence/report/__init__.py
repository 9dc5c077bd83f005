"""`vvcd report`: the record added up, as a page, as JSON and as CSV."""
