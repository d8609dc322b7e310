"""Figures of tables and arrays. Nothing here knows of models, and importing it loads Matplotlib."""
