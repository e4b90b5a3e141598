"""Charts, terminal summaries and the HTML report."""
