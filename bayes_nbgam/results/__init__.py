"""What users hold: a fit or a posterior, whose methods hand their work to the folders below."""
