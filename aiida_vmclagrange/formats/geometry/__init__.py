"""One reader for each kind of structure file; `formats.structures` chooses among them."""
