"""One file per method: its direction rule and its optimizer class."""
