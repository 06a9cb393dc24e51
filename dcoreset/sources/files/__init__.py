"""Finding a table's files, and the binary formats. readers.py picks each file's reader."""
