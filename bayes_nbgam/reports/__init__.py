"""Tables as text, HTML and figures."""
