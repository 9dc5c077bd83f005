"""Tables of times and numbers, as people, spreadsheets and historians save them."""
