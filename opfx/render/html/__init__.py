"""One self-contained page, with its plots as inline SVG."""
