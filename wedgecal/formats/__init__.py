"""Readers and writers. Each turns a bad file into one `InputError`."""
