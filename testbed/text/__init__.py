"""Users' text: decoding, tables, numbers, units and TOML."""
