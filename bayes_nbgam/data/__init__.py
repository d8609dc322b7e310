"""Reading and writing tables, checking their cells, and the bundled data sets."""
