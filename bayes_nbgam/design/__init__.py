"""Terms and rows become blocks of columns, penalties and constraints."""
