"""Other libraries' models, turned into a function and options. None of those is imported here."""
